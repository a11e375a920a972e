"""Which passage of the MIDI file is played when, where repeats, cuts and held chords make that hard."""

import numpy as np
import pytest

from midimatch_spark.alignment import steady
from midimatch_spark.alignment.chords import chord_times, chords_at
from midimatch_spark.alignment.harmony import midi_harmony
from midimatch_spark.alignment.multiscale import align_passages
from midimatch_spark.alignment.onsets import refine
from midimatch_spark.alignment.sound import FRAME_S, Sound, sound_of
from midimatch_spark.alignment.steady import rhythm_of, steadied
from midimatch_spark.alignment.structure import Segment, find_segments
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose

NOTES, BEAT_S = compose(11, bars=12)
PITCHED, NO_BEATS = NOTES[~NOTES["drum"]], np.zeros(0)


def music(seed, frames):
    return unit_rows(np.random.default_rng(seed).normal(size=(frames, 96)).astype(np.float32))


def varied(embedding, likeness, seed=99):
    return unit_rows(likeness * embedding + (1 - likeness**2) ** 0.5 * music(seed, len(embedding)))


def first_frames(audio, midi):
    return [round(segment.midi_s[0] / HASH_S - 0.5) for segment in find_segments(audio, midi)]


@pytest.mark.parametrize(("likeness", "frame"), [(0.985, 100), (0.9, 350)], ids=["alike", "different"])
def test_a_clip_goes_to_the_first_chorus_unless_a_later_one_fits_clearly_better(likeness, frame):
    chorus = music(0, 150)
    midi = np.concatenate([music(1, 100), varied(chorus, likeness), music(2, 100), chorus, music(3, 100)])
    assert first_frames(varied(chorus, 0.6, seed=4), midi) == [frame]


def test_a_clips_shorter_passage_goes_to_the_repeat_nearest_its_longer_one():
    riff, verse = music(0, 60), music(1, 100)
    midi = np.concatenate([riff, music(2, 100), varied(riff, 0.975), music(3, 40), verse, music(4, 100)])
    assert first_frames(np.concatenate([riff, verse]), midi) == [160, 260]


def test_a_clip_does_not_jump_for_a_few_seconds_that_fit_a_little_better_elsewhere():
    verse = music(0, 150)
    midi = np.concatenate(
        [music(1, 50), verse[:130], varied(verse[130:], 0.6), music(2, 100), verse[130:], music(3, 50)]
    )
    assert first_frames(verse, midi) == [50]


def test_a_whole_performance_that_skips_a_repeat_begins_at_the_beginning():
    tune, rest = music(0, 50), music(1, 100)
    midi = np.concatenate([tune, varied(tune, 0.95), rest])
    assert first_frames(np.concatenate([tune, rest]), midi) == [0, 100]


def test_a_cut_is_found_even_if_the_embedding_says_nothing():
    samples, bar_s = at_level(synthesize(NOTES)), 4 * BEAT_S
    samples = np.delete(samples, slice(round(4 * bar_s * RATE), round(8 * bar_s * RATE)))
    heard, written = (np.zeros((int(s / HASH_S) + 1, 8), np.float32) for s in (len(samples) / RATE, 12 * bar_s))
    before, after = align_passages(heard, written, sound_of(samples), NOTES, NO_BEATS)
    assert before.to_audio(2 * bar_s) == pytest.approx(2 * bar_s, abs=0.05)
    assert after.to_audio(10 * bar_s) == pytest.approx(6 * bar_s, abs=0.05)


def test_a_lone_tune_is_not_compared_with_the_spectrum():
    tune, templates = NOTES[NOTES["channel"] == 0], sound_of(np.ones(RATE, np.float32)).templates
    assert np.abs(midi_harmony(tune, templates, 50)).max() < 0.01 < midi_harmony(PITCHED, templates, 50).max()


def one_note_at(times_s):
    notes = np.repeat(PITCHED[:1], len(times_s))
    notes["start_s"], notes["end_s"], notes["release_s"] = times_s, times_s + 0.2, times_s + 0.2
    return notes


def clicks(times_s, heights):
    """A sound of one bin, in which only the onsets tell anything."""
    rises = np.zeros((round((times_s.max() + 2) / FRAME_S), 1), np.float32)
    for frame in range(-1, 4):
        rises[np.rint(times_s / FRAME_S).astype(int) + frame, 0] = heights
    return Sound(0 * rises, rises, np.ones((128, 1), np.float32), np.zeros((len(rises), 4), np.float32))


def test_chords_do_not_slip_to_offbeats_that_are_a_little_louder(monkeypatch):
    monkeypatch.setattr(steady, "_KNOT_S", np.inf)  # no passage is long enough for a smooth tempo
    beats_s = 2 + 0.7 * np.arange(20)
    sound = clicks(np.append(beats_s, beats_s + 0.35), np.repeat([0.9, 1.0], 20))
    notes, coarse = one_note_at(beats_s), Segment(beats_s, beats_s)
    found = refine(sound, notes, rhythm_of(notes, NO_BEATS), coarse, (0, 17), (0, np.inf))
    np.testing.assert_allclose(found.to_audio(beats_s), beats_s, atol=0.05)


@pytest.mark.parametrize("between", [0.5, 1.0])
def test_a_fermata_is_not_smoothed_away_where_any_path_finds_some_onsets(between):
    midi_s = 0.6 * np.arange(30)
    played_s, notes = 1 + midi_s + 1.8 * (midi_s > 3.1), one_note_at(midi_s)
    onsets_s = np.arange(1, played_s[-1] + 1, 0.15)
    is_chord = np.abs(onsets_s[:, None] - played_s).min(axis=1) < 0.01
    sound = clicks(onsets_s, np.where(is_chord, 1, between))
    chords = chords_at(chord_times(midi_s), notes, sound.templates)
    path = steadied(sound, rhythm_of(notes, NO_BEATS), chords, played_s, 0)
    np.testing.assert_allclose(np.interp(midi_s, *path), played_s, atol=0.05)


def test_a_whole_song_keeps_the_files_order_though_one_verse_fits_every_verse_a_little_better():
    verse, chorus = music(0, 200), music(1, 100)
    midi = np.concatenate([verse, chorus, varied(verse, 0.88, seed=5), chorus, varied(verse, 0.88, seed=6), chorus])
    [passage] = find_segments(varied(np.tile(np.concatenate([verse, chorus]), (3, 1)), 0.6, seed=4), midi)
    np.testing.assert_allclose(passage.midi_s, passage.audio_s, atol=2 * HASH_S)


def test_a_whole_song_still_goes_back_for_a_chorus_that_the_file_writes_once():
    verse, chorus, ending = music(0, 200), music(1, 100), music(2, 100)
    audio = varied(np.concatenate([verse, chorus, chorus, ending]), 0.6, seed=4)
    assert first_frames(audio, np.concatenate([verse, chorus, ending])) == [0, 200]
