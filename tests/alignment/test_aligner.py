import io
import json

import mido
import numpy as np
import pretty_midi
import pytest
import soundfile

import midimatch_spark as mm
from midimatch_spark import load_hasher
from midimatch_spark.alignment.placed import placed_beats, placed_notes
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.media import smf
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.reranking.judge import judge_hashed
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.settings import ALIGN_PRESETS, AlignSettings

NOTES, BEAT_S = compose(11, bars=20)
STRETCH, BAR = 1.15, round(4 * BEAT_S * 1.15 * RATE)
EXTRAS = [(0, smf.meta(0x59, b"\0\0")), (0, b"\xb1\x0a\x20"), (960 * 9, smf.meta(5, b"la")), (960 * 9, b"\xe2\x00\x41")]
MIDI = read_midi(write_notes(NOTES, beat_s=BEAT_S) + smf.write([EXTRAS], 960)[14:])


@pytest.fixture(scope="module")
def played():
    return at_level(synthesize(rearranged(NOTES, semitones=2, stretch=STRETCH, program=11)))


def applause(seconds):
    return np.random.default_rng(0).normal(0, 0.05, seconds * RATE).astype(np.float32)


def test_the_aligned_file_has_everything_in_the_recordings_time_and_key(played):
    alignment = align_recording(
        MIDI, np.concatenate([applause(5), played, applause(6)]), mm.Settings(), file=load_hasher()
    )
    assert (alignment.accepted, alignment.semitones, len(alignment.segments)) == (True, 2, 1)
    data = retimed_midi(MIDI, alignment)
    aligned = pretty_midi.PrettyMIDI(io.BytesIO(data))
    notes = np.array(sorted((part.is_drum, n.pitch, n.start) for part in aligned.instruments for n in part.notes))
    wanted = np.array(sorted(rearranged(NOTES, semitones=2, stretch=STRETCH)[["drum", "pitch", "start_s"]].tolist()))
    np.testing.assert_allclose(notes, wanted + np.array([0, 0, 5]), atol=0.06)
    for bars_s in (aligned.get_downbeats(), placed_beats(MIDI, alignment)[1]):
        np.testing.assert_allclose(bars_s[bars_s > 4.9][:20], 5 + np.arange(20) * BAR / RATE, atol=0.06)
    messages = {message.type: message for message in mido.MidiFile(file=io.BytesIO(data))}
    assert (messages["key_signature"].key, messages["control_change"].value, messages["pitchwheel"].pitch) == (
        "D",
        32,
        128,
    )
    assert aligned.lyrics[0].time == pytest.approx(5 + 9 * BEAT_S * STRETCH, abs=0.06)


@pytest.mark.parametrize(
    "bars", [[*range(12), *range(4, 20)], [*range(6), *range(12, 20)], range(7, 17)], ids=["repeat", "cut", "clip"]
)
def test_the_players_way_through_the_score_is_followed(played, bars):
    alignment = align_recording(
        MIDI, np.concatenate([played[bar * BAR :][:BAR] for bar in bars]), mm.Settings(), file=load_hasher()
    )
    assert (np.diff(alignment.audio_s) > 0).all()
    beats_s = (np.arange(4 * len(bars)) + 0.01) * BEAT_S * STRETCH
    midi_s = (4 * np.repeat(bars, 4) + np.tile(np.arange(4), len(bars))) * BEAT_S
    assert np.mean(np.abs(np.interp(beats_s + 0.1, alignment.audio_s, alignment.midi_s) - midi_s - 0.09) < 0.06) > 0.9
    written, placed = read_midi(retimed_midi(MIDI, alignment)).pitched, placed_notes(MIDI, alignment).notes
    np.testing.assert_allclose(written["start_s"], np.sort(placed["start_s"][~placed["drum"]]), atol=0.005)


@pytest.mark.parametrize(
    "align", [*list(ALIGN_PRESETS.values())[1:], AlignSettings("dtw", "chroma", beats=True, metric="cosine")]
)
def test_the_published_aligners_follow_the_tempo(played, align):
    alignment = align_recording(MIDI, played, mm.Settings(align=align), file=load_hasher())
    assert np.median(np.abs(alignment.midi_s * STRETCH - alignment.audio_s)) < (0.2 if align.beats else 0.04)


def verdict(midi, samples):
    file = mm.load_hasher()
    return judge_hashed(file, midi, file.hasher.hash_audio([samples]))


def test_noise_a_drone_and_one_repeated_chord_match_nothing(played):
    chord = NOTES[(NOTES["channel"] == 1) & (NOTES["start_s"] == 0)]
    loop = np.concatenate([chord] * 60)
    for name in ("start_s", "end_s", "release_s"):
        loop[name] += np.arange(len(loop)) // 3 * 2 * BEAT_S
    drone = np.sin(np.arange(30 * RATE, dtype=np.float32) * 0.125)
    looped = read_midi(write_notes(loop))
    pairs = [(midi, sound) for midi in (MIDI, looped) for sound in (applause(30), drone)]
    assert max(verdict(*pair).confidence for pair in [*pairs, (MIDI, synthesize(loop)), (looped, played)]) < 0.2


def test_a_part_that_is_not_played_is_not_heard():
    found = verdict(MIDI, synthesize(NOTES[NOTES["channel"] != 0], end_s=30))
    assert [["channel 1 " in part for part in parts] for parts in (found.parts_heard, found.parts_unheard)] == [
        [False, False],
        [True],
    ]


def test_the_command_writes_its_five_files_and_does_not_accept_a_wrong_pair(run, collection, tmp_path):
    for song, accepted in ((2, True), (6, False)):
        run("align", collection / f"midi/song-{song}.mid", collection / "audio/take-2.ogg", "--out", tmp_path)
        assert json.loads((tmp_path / "alignment.json").read_text())["accepted"] is accepted
        assert (tmp_path / "alignment.png").read_bytes()[:4] == b"\x89PNG"
        assert (tmp_path / "aligned.mid").read_bytes()[:4] == b"MThd"
        assert (np.diff(np.loadtxt(tmp_path / "path.csv", delimiter=",", skiprows=1)[:, 1]) >= 0).all()
        if accepted:
            assert (soundfile.read(tmp_path / "audition.ogg")[0].std(axis=0) > 0.05).tolist() == [True, True]
    assert "would be overwritten" in run(
        "align", tmp_path / "aligned.mid", collection / "audio/take-2.ogg", "--out", tmp_path, status=2
    )


def test_recorded_performances_align_within_the_target(shared):
    pairs, errors = shared / "data/pairs", []
    for file in (pairs / "timing").iterdir():
        truth, alignment = (
            np.loadtxt(file, delimiter=",", skiprows=1),
            mm.align(pairs / f"midi/{file.stem}.mid", pairs / f"audio/{file.stem}.ogg"),
        )
        assert alignment.accepted
        errors.append(
            np.abs(np.interp(truth[:, 0], alignment.midi_s, alignment.audio_s) - truth[:, 1]).clip(max=0.5).mean()
        )
    assert np.mean(errors) < 0.03
