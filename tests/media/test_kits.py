"""Drums are drums on any channel, and what only looks like them stays pitched."""

import io

import numpy as np
import pretty_midi
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.media import smf
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.synthesis import synthesize

EIGHTH = 240  # ticks, and a quarter of a second
TUNE = [[60], [64], [67], [72], [71], [69], [65], [62]] * 4
BEAT = [[36, 42], [42], [38, 42], [42]] * 8
BASS = [[35], [42], [40], [38], [36], [44], [46], [37]] * 4
BOOGIE = [[35, 42], [35, 40], [37, 44], [39, 46]] * 8
CONGAS = [[62], [63], [64], [60], [61], [70], [75], [69]] * 4


def track(chords, channel, name=None, program=None, length=100, kind=smf.TRACK_NAME):
    events = [(0, smf.meta(kind, name.encode()))] if name else []
    events += [] if program is None else [(0, bytes([smf.PROGRAM | channel, program]))]
    for n, chord in enumerate(chords):
        events += [(EIGHTH * n, bytes([smf.NOTE_ON | channel, key, 100])) for key in chord]
        events += [(EIGHTH * n + length, bytes([smf.NOTE_OFF | channel, key, 0])) for key in chord]
    return events


def with_tune(*tracks):
    return read_midi(smf.write([[], track(TUNE, 0, "Flute", 73), *tracks], 480))


def retimed(midi, semitones=0):
    span_s = np.array([0, midi.duration_s + 1])
    return retimed_midi(midi, mm.Alignment(1.0, True, semitones, [Segment(span_s, span_s)]))


def keys(chords):
    return sorted(key for chord in chords for key in chord)


def drum_keys(midi):
    return sorted(midi.notes["pitch"][midi.notes["drum"]].tolist())


@pytest.mark.parametrize(
    "name", ["Drums", "DRUMKIT 2", "Latin Percussion", "Schlagzeug", "Batterie", "Batería", "Kit", "Ударные", "ドラム"]
)
@pytest.mark.parametrize("kind", [smf.TRACK_NAME, smf.INSTRUMENT_NAME])
def test_a_track_that_is_named_as_drums_is_drums(name, kind):
    midi = with_tune(track(CONGAS, 15, name, kind=kind))
    assert (drum_keys(midi), midi.repairs) == (keys(CONGAS), ("drums off channel 10",))


@pytest.mark.parametrize("name", ["Kick", "Bass Drum", "Snare top", "Hi-Hat", "HiHat open", "Toms", "EZdrummer"])
@pytest.mark.parametrize("program", [None, 0])
def test_a_track_that_is_named_for_one_drum_is_drums(name, program):
    assert drum_keys(with_tune(track([[42]] * 8, 3, name, program))) == [42] * 8


@pytest.mark.parametrize(("name", "program"), [(None, None), ("Track 3", 0), ("Drums", 16), (None, 1)])
def test_a_beat_is_drums_with_any_name_or_kit_number(name, program):
    assert drum_keys(with_tune(track(BEAT, 10, name, program, length=230))) == keys(BEAT)


def test_drums_that_share_a_channel_with_an_instrument_take_only_their_own_notes():
    midi = with_tune(track(CONGAS, 0, "Drums"))
    assert (drum_keys(midi), set(midi.pitched["program"])) == (keys(CONGAS), {73})


@pytest.mark.parametrize(
    ("chords", "name", "program"),
    [
        (TUNE, "Steel Drums", None),
        (TUNE, "Steel Drums", 114),
        (BASS, "Taiko Drum", None),
        (BASS, "Percussion: timpani", None),
        (BASS, "Percussion", 47),
        (TUNE, "Percussion", 12),
        (TUNE, "Perc. Organ", None),
        (TUNE, "Tom", None),
        (TUNE, "Little Drummer Boy", None),
        (BASS, "Drum & Bass", None),
        (BASS, None, None),
        (BOOGIE, None, None),
    ],
)
def test_an_instrument_with_a_name_or_the_keys_of_drums_stays_pitched(chords, name, program):
    assert drum_keys(with_tune(track(chords, 1, name, program))) == []


@pytest.mark.parametrize("title", ["Drums", "Distant Drums"])
def test_the_title_of_a_file_names_no_drums(title):
    assert drum_keys(read_midi(smf.write([track(TUNE, 0, title) + track(BASS, 1)], 480))) == []


def test_moved_drums_sound_and_are_retimed_as_on_channel_10_and_leave_the_kit_there_alone():
    own_settings = [(0, bytes([smf.CONTROL | 15, 10, 0])), (0, bytes([smf.BEND | 15, 0, 0]))]
    kit = track(CONGAS, 9, program=8)
    moved = with_tune(kit, track(BEAT, 15, "Drums", 16) + own_settings)
    plain = with_tune(kit, track(BEAT, 9, "Drums"))
    assert np.array_equal(synthesize(moved.notes, moved.controls), synthesize(plain.notes, plain.controls))
    assert retimed(moved, 2) == retimed(plain, 2)
    instruments = pretty_midi.PrettyMIDI(io.BytesIO(retimed(moved, 2))).instruments
    assert sorted(note.pitch for one in instruments if one.is_drum for note in one.notes) == keys(CONGAS + BEAT)


def test_moved_drums_keep_their_own_volume():
    volumes = [(0, bytes([smf.CONTROL | 15, 7, 50])), (0, bytes([smf.CONTROL | 9, 7, 0]))]
    notes = with_tune(track(BEAT, 15, "Drums") + volumes).notes
    assert (notes["velocity"] * notes["volume"])[notes["drum"]] == pytest.approx([100 * 50 / 127] * len(keys(BEAT)))


def test_drums_are_drums_even_if_channel_10_is_not():
    no_drums_on_10 = [(0, b"\xf0\x0a" + bytes.fromhex("41 10 42 12 40 10 15 00 1b f7"))]
    assert drum_keys(with_tune(no_drums_on_10 + track(BASS, 9), track(BEAT, 15, "Drums"))) == keys(BEAT)
