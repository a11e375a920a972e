"""A MIDI file is read as a synthesizer plays it, and the retimed file plays the same."""

import io
import runpy
import shutil
import struct

import mido
import numpy as np
import pretty_midi
import pytest
import symusic

import midimatch_spark as mm
from midimatch_spark import load_hasher
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.errors import MidimatchError
from midimatch_spark.labels.musicnet import make_labels
from midimatch_spark.media import smf, soundfonts, synthesis
from midimatch_spark.media.audio import RATE, load_audio, read_audio
from midimatch_spark.media.midi import read_midi, sounding_pitch
from midimatch_spark.reranking.pair import align_recording

FLUTE = [(1, b"\xc0\x49")]
NOTE = [(480, b"\x90\x45\x64"), (2400, b"\x80\x45\x00")]
GS_ON, XG_ON, GM2_ON = "41 10 42 12 40 00 7f 00 41", "43 10 4c 00 00 7e 00", "7e 7f 09 03"
HALF_UP = [(20, b"\xe0\x00\x60")]


def cc(*pairs, tick=10, channel=0):
    return [(tick, bytes([smf.CONTROL | channel, *pair])) for pair in pairs]


def sysex(body, tick=0):
    return [(tick, bytes([smf.SYSEX, len(bytes.fromhex(body)) + 1]) + bytes.fromhex(body) + b"\xf7")]


def midi_of(*tracks):
    return read_midi(smf.write(list(tracks), 480))


def retimed(midi, *spans):
    """The file that plays these spans of `midi` one after another, or else all of it."""
    segments, now_s = [], 0.0
    for span in spans or [(0, midi.duration_s + 1)]:
        segments.append(Segment(np.array(span, float), now_s + np.array([0, span[1] - span[0]])))
        now_s += span[1] - span[0]
    return retimed_midi(midi, mm.Alignment(1.0, True, 0, segments))


def pitch_heard(samples):
    stretch = samples[RATE : 2 * RATE] * np.hanning(RATE)
    spectrum = np.abs(np.fft.rfft(stretch))
    lowest_peak = np.flatnonzero(spectrum > 0.3 * spectrum.max())[0]
    return 69 + 12 * np.log2((lowest_peak + spectrum[lowest_peak:][:12].argmax()) / 440)


def played_by_fluidsynth(events):
    """Every message goes to FluidSynth as it is written."""
    synth, now, blocks = synthesis._new_synthesizer("", RATE), 0, []
    for tick, (status, *data) in sorted(events, key=lambda event: event[0]):
        if tick > now:
            blocks.append(synth.get_samples((tick - now) * RATE // 960)[::2])
        now = tick
        send = {0x80: lambda key, _: synth.noteoff(0, key), 0xE0: lambda a, b: synth.pitch_bend(0, a + 128 * b - 8192)}
        plain = {0x90: synth.noteon, 0xB0: synth.cc, 0xC0: synth.program_change}
        send[status](*data) if status in send else plain[status](0, *data)
    synth.delete()
    return np.concatenate(blocks).astype(float)


@pytest.mark.parametrize(
    ("events", "pitch"),
    [
        (HALF_UP, 70),
        (cc((101, 0), (100, 0), (6, 12), (101, 127), (100, 127), (6, 3)) + HALF_UP, 75),
        (cc((101, 0), (100, 0), (6, 12), (99, 1), (98, 8), (6, 4)) + HALF_UP, 75),
        (cc((101, 0), (100, 0), (6, 12), (121, 0)) + HALF_UP, 75),
        (cc((101, 0), (100, 0), (121, 0), (6, 12)) + HALF_UP, 70),
        (HALF_UP + cc((121, 0), tick=30), 69),
        (cc((101, 0), (100, 2), (6, 61)), 66),
        (cc((101, 0), (100, 1), (6, 96)), 69.5),
    ],
    ids=["bend", "range", "nrpn", "reset keeps range", "reset closes rpn", "reset centres", "coarse", "fine"],
)
def test_the_notes_and_their_synthesis_have_the_pitch_that_fluidsynth_plays(events, pitch):
    assert pitch_heard(played_by_fluidsynth(FLUTE + events + NOTE)) == pytest.approx(pitch, abs=0.2)
    midi = midi_of(FLUTE + events + NOTE)
    for one in (midi, read_midi(retimed(midi))):
        assert one.notes["pitch"] + one.notes["bend"] == pytest.approx([pitch], abs=0.01)
        assert pitch_heard(synthesis.synthesize(one.notes, one.controls)) == pytest.approx(pitch, abs=0.2)


@pytest.mark.parametrize(
    ("events", "pitch"),
    [
        (sysex("41 10 42 12 40 00 05 43 78"), 72),
        (sysex("41 10 42 12 40 11 15 00 34 66"), 57),
        (sysex("41 10 42 12 40 21 10 4c 43") + HALF_UP, 75),
        (sysex("43 10 4c 00 00 06 3e") + sysex("43 10 4c 08 00 08 4c"), 79),
        (sysex("7f 7f 04 04 00 45"), 74),
        (cc((101, 0), (100, 2), (6, 61)) + HALF_UP + sysex(GS_ON, 30), 69),
    ],
    ids=["GS master", "GS part", "GS range", "XG", "GM2", "reset"],
)
def test_system_exclusive_messages_transpose_once(events, pitch):
    midi = midi_of(NOTE, events)
    for data in (midi.sequence.data, retimed(midi), retimed(midi, (0.4, 3))):
        assert sounding_pitch(read_midi(data).notes).tolist() == [pitch]


@pytest.mark.parametrize(
    ("mode", "to_kit", "to_voice"),
    [
        (XG_ON, [*cc((0, 127), tick=600), (600, b"\xc0\0")], [*cc((0, 0), tick=1200), (1200, b"\xc0\0")]),
        (GM2_ON, [*cc((0, 120), tick=600), (600, b"\xc0\0")], [*cc((0, 121), tick=1200), (1200, b"\xc0\0")]),
        (GS_ON, sysex("41 10 42 12 40 11 15 02 18", 600), sysex("41 10 42 12 40 11 15 00 1a", 1200)),
    ],
    ids=["XG", "GM2", "GS"],
)
def test_a_channel_is_drums_only_while_it_has_a_kit(mode, to_kit, to_voice):
    notes = [event for at in (100, 700, 1300) for event in ((at, b"\x90\x26\x64"), (at + 400, b"\x80\x26\0"))]
    midi = midi_of(sysex(mode) + to_kit + to_voice + notes + [(2000, b"\x91\x45\x01"), (2400, b"\x81\x45\0")])
    assert midi.notes["drum"].tolist() == read_midi(retimed(midi)).notes["drum"].tolist() == [False, True, False, False]
    apart = sum(synthesis.synthesize(midi.notes[n : n + 1], end_s=3) for n in range(4))
    np.testing.assert_allclose(synthesis.synthesize(midi.notes, end_s=3), apart, atol=0.02 * np.abs(apart).max())


def test_each_port_has_its_own_wheel():
    midi = midi_of(
        [(0, smf.meta(smf.PORT, b"\0")), *HALF_UP, (0, b"\x90\x20\1"), (9, b"\x80\x20\0")],
        [(0, smf.meta(smf.PORT, b"\1")), *FLUTE, *NOTE],
    )
    assert pitch_heard(synthesis.synthesize(midi.notes, midi.controls)) == pytest.approx(69, abs=0.2)


@pytest.mark.parametrize(
    ("ons", "offs", "lengths"),
    [
        ((0, 100, 200), (105, 205, 300), [100, 100, 100]),
        ((0, 100, 500), (150, 600), [100, 50, 100]),
        ((0, 0, 500), (100, 600), [100, 100]),
        ((0,), (0,), [9.6]),
    ],
    ids=["legato", "a note-off is missing", "doubled with one note-off", "tap"],
)
def test_strokes_of_one_key_get_their_lengths(ons, offs, lengths):
    midi = midi_of([(tick, b"\x90\x30\x40") for tick in ons] + [(tick, b"\x80\x30\0") for tick in offs], NOTE)
    notes = midi.notes[midi.notes["pitch"] == 0x30]
    assert (notes["end_s"] - notes["start_s"]) * 960 == pytest.approx(lengths)


def test_the_sostenuto_pedal_holds_only_the_keys_that_were_down():
    late = [(700, b"\x90\x30\x40"), (960, b"\x80\x30\0")]
    midi = midi_of(NOTE + late + cc((66, 127), tick=600) + cc((66, 0), tick=2880))
    assert midi.notes["release_s"] == pytest.approx([3, 1])


def test_a_repeat_starts_without_the_bend_of_the_first_ending():
    midi = midi_of([*NOTE, (2500, b"\xe0\x7f\x7f")])
    assert read_midi(retimed(midi, (0, 3), (0, 3))).notes["bend"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["旋律", "ピアノ 1", "ﾄﾞﾗﾑ", "ﾍﾞｰｽ", "Gt.ソロ", "歌"]),
        ("cp1251", ["Бас", "УДАРНЫЕ", "Гитара соло 2", "Piano и голос"]),
        ("cp1252", ["Flûte", "Mélodie à deux", "Don\u2019t", "Größe", "© 1997", "CANÇÃO", "été"]),
        ("utf-8", ["旋律", "Flûte"]),
    ],
)
def test_names_are_read_in_their_code_page(encoding, names):
    tracks = [[(0, smf.meta(smf.TRACK_NAME, name.encode(encoding))), *NOTE] for name in names]
    assert list(midi_of(*tracks).part_names().values()) == names


def test_a_short_name_is_read_in_the_code_page_of_the_lyrics():
    lyrics = [(0, smf.meta(smf.LYRIC, "Вечерний звон, как много дум".encode("cp1251")))]
    name = [(0, smf.meta(smf.TRACK_NAME, "Solo я".encode("cp1251")))]
    assert list(midi_of(name + NOTE, lyrics).part_names().values()) == ["Solo я"]


def test_a_soundfont_that_is_not_general_midi_is_not_picked_and_is_warned_of(tmp_path, monkeypatch, capsys):
    presets = b"phdr" + struct.pack("<I", 76) + bytes(76)
    piano = tmp_path / "piano.sf2"
    piano.write_bytes(b"RIFF\0\0\0\0sfbkLIST" + struct.pack("<I", 88) + b"pdta" + presets)
    real = soundfonts.find_soundfont()
    monkeypatch.setattr(soundfonts, "_FOLDERS", (str(tmp_path),))
    with pytest.raises(MidimatchError, match=r"piano\.sf2 is not General MIDI \(it lacks 119"):
        soundfonts.find_soundfont()
    (tmp_path / "whole.sf2").symlink_to(real)
    assert soundfonts.find_soundfont() == str(tmp_path / "whole.sf2")
    assert soundfonts.find_soundfont(str(piano)) == str(piano)
    assert "not General MIDI" in capsys.readouterr().err


@pytest.fixture(scope="module")
def maker(shared):
    return runpy.run_path(shared / "tools/make_reported_files.py")


@pytest.fixture(scope="module")
def reported(shared, maker):
    files = maker["midi_cases"](shared / "data/pairs/midi/chorale-01.mid")
    return {name.removesuffix(".mid"): read_midi(data) for name, data in files.items()}


def heard(midi):
    notes = midi.pitched
    return np.array(
        sorted(zip(sounding_pitch(notes), notes["start_s"], notes["end_s"], notes["release_s"], strict=True))
    )


@pytest.mark.parametrize(
    "name",
    [
        *("doubled-notes", "repeats-on-first", "rpn-coarse-all", "rpn-coarse-low-part-octave", "bend-range-spread"),
        *("bend-range-one-tick", "reset-all-controllers", "xg-kit-bank-then-melodic", "gm2-drum-bank", "two-ports"),
        *("long-delta-mid-track", "code-page-names", "short-channel-prefix"),
    ],
)
def test_a_reported_file_and_its_retimed_copy_sound_as_the_clean_one(reported, name):
    clean, data = reported["repeats-off-first" if "repeats" in name else "clean"], retimed(reported[name])
    for midi in (reported[name], read_midi(data)):
        np.testing.assert_allclose(heard(midi), heard(clean), atol=0.002)
        assert midi.notes["drum"].any() == (name == "gm2-drum-bank")
    count = len(reported[name].notes)
    score = pretty_midi.PrettyMIDI(mido_object=mido.MidiFile(file=io.BytesIO(data)))
    assert sum(len(part.notes) for part in score.instruments) == symusic.Score.from_midi(data).note_num() == count


def test_reported_files_keep_their_instruments_names_and_repairs(reported):
    for midi in (reported["two-ports"], read_midi(retimed(reported["two-ports"]))):
        assert set(midi.notes["program"] + 1) == {74, 71}
    first, second = reported["code-page-names"].part_names().values()  # a file is read in one of its two code pages
    assert first == "旋律" or second == "Бас"
    assert reported["long-delta-mid-track"].repairs == ("delta time of over four bytes",)
    assert reported["short-channel-prefix"].repairs == ("meta event of the wrong size",)


@pytest.mark.parametrize("name", ["doubled-notes", "bend-range-one-tick", "rpn-coarse-all"])
def test_a_reported_file_is_labelled_as_it_sounds(shared, reported, name):
    samples, settings = load_audio(shared / "data/pairs/audio/chorale-01.ogg"), mm.Settings()
    alignment = align_recording(reported[name], samples, settings, file=load_hasher())
    assert (alignment.accepted, alignment.semitones) == (True, 0)
    labels = make_labels(reported[name], alignment, samples, settings.align).notes
    assert sorted(row["note"] for row in labels) == heard(reported["clean"])[:, 0].tolist()
    assert np.median([row["end_time"] - row["start_time"] for row in labels]) / 44100 == pytest.approx(0.59, abs=0.03)


def test_every_reported_recording_is_read_to_its_end(shared, maker, tmp_path):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg command, to write files in other codecs")
    files = maker["audio_cases"](shared / "data/pairs/audio/chorale-01.ogg", tmp_path)
    lengths_s = {name: len(read_audio(data)) / RATE for name, data in files.items()}
    assert lengths_s == pytest.approx(dict.fromkeys(files, 25.23), abs=0.08)
