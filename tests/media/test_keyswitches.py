"""Keys that only choose a sampler's articulation are no notes."""

import numpy as np
import pytest

from midimatch_spark.media import smf
from midimatch_spark.media.midi import make_notes, read_midi

LINE = np.array([0, 4, 7, 12, 11, 9, 5, 2] * 4)


def line(lowest):
    return make_notes(np.arange(32) / 2, np.arange(32) / 2 + 0.45, lowest + LINE)


def switches(keys, length_s=0.1):
    return make_notes(2.0 * np.arange(8), 2.0 * np.arange(8) + length_s, np.resize(keys, 8))


def track(notes, channel, name="", program=None):
    events = [(0, smf.meta(smf.TRACK_NAME, name.encode()))]
    events += [] if program is None else [(0, bytes([smf.PROGRAM | channel, program]))]
    for field, status in (("end_s", smf.NOTE_OFF), ("start_s", smf.NOTE_ON)):
        events += [(round(960 * note[field]), bytes([status | channel, note["pitch"], 90])) for note in notes]
    return events


def pitches(*tracks):
    return sorted(read_midi(smf.write([[], *tracks], 480)).notes["pitch"].tolist())


@pytest.mark.parametrize(
    ("name", "program", "keys", "length_s"),
    [
        ("Keyswitches", 73, [0, 1, 3], 0.1),
        ("Keyswitches", None, [36, 38, 41], 1.9),
        ("Violin KS", None, [24, 29], 1.9),
        ("Bass key switches", 33, [96, 97], 0.1),
        ("", None, [12, 14, 17], 1.9),
        ("", 40, [24, 25, 26], 0.1),
    ],
)
def test_a_staff_of_keyswitches_gives_no_notes(name, program, keys, length_s):
    staff = track(switches(keys, length_s), 1, name, program)
    assert pitches(track(line(60), 0), staff) == sorted(60 + LINE)


@pytest.mark.parametrize(
    ("name", "program", "lowest", "keys", "length_s"),
    [
        ("", 73, 60, [0, 1, 3], 0.1),
        ("", 40, 55, [24, 26, 28], 1.9),
        ("Violins 1", None, 55, [24, 31], 0.1),
        ("", 73, 67, [36, 37, 38], 0.1),
        ("", 42, 36, [12, 13, 14], 0.1),
        ("", 48, 55, [24, 25, 27], 0.1),
        ("Lead KS", None, 55, [24], 1.9),
        ("", 43, 28, [84, 85, 86], 0.1),
    ],
)
def test_keyswitches_among_an_instruments_notes_are_left_out(name, program, lowest, keys, length_s):
    notes = np.concatenate([line(lowest), switches(keys, length_s)])
    assert pitches(track(notes, 0, name, program)) == sorted(lowest + LINE)


@pytest.mark.parametrize(
    ("name", "program", "notes"),
    [
        ("Violin KS", 40, [line(55)]),
        ("Bass", 38, [line(16)]),
        ("Piano", 0, [line(60), switches([24, 26, 28, 29], 1.9)]),
        ("Piano", 0, [line(60), switches([24, 31, 29], 0.1)]),
        ("Pedal", 19, [switches([24, 26, 28], 1.9)]),
        ("Thunder", 127, [switches([0, 12])]),
    ],
)
def test_low_notes_that_are_played_stay(name, program, notes):
    notes = np.concatenate(notes)
    assert pitches(track(line(72), 0), track(notes, 1, name, program)) == sorted([*72 + LINE, *notes["pitch"]])
