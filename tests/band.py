"""A small band that plays a chord to a bar, in any meter, and its lead sheet on the true path."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

import midimatch_spark as mm
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.media import smf
from midimatch_spark.media.audio import at_level
from midimatch_spark.media.midi import make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize

ROOTS = ["C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"]
TONES = {"maj": (0, 4, 7), "min": (0, 3, 7), "sus2": (0, 2, 7), "sus4": (0, 5, 7), "dim": (0, 3, 6), "aug": (0, 4, 8)}
TONES |= {"dim7": (0, 3, 6, 9), "hdim7": (0, 3, 6, 10), "7": (0, 4, 7, 10), "maj7": (0, 4, 7, 11)}
SONG = "D:maj B:min G:maj A:maj D:maj F#:min E:min A:maj B:min G:maj D:maj E:maj G:maj E:min A:maj D:maj"


class Played(NamedTuple):
    """The times of `notes` are in beats. `numbers` has each beat's in its bar."""

    notes: np.ndarray
    numbers: np.ndarray


def band(chords=SONG, counts=(4,), drums=True):
    """Keys, a bass and a tune, which play only each bar's chord. `counts` has the bars' beats in turn."""
    rng, parts, numbers = np.random.default_rng(len(counts) + counts[0]), [], []

    def play(starts, length, pitches, **voice):
        starts, pitches = (one.ravel() for one in np.broadcast_arrays(starts, pitches))
        parts.append(make_notes(starts, starts + length, pitches, **voice))

    for name, count in zip(chords.split(), cycle(counts)):
        root, quality = name.split(":")
        tones = ROOTS.index(root) + np.array(TONES[quality])
        for beat in range(count):
            at, accent = float(len(numbers)), 15 * (beat == 0)
            play(at, 0.9, 53 + (tones - 5) % 12, channel=0, velocity=62 + accent)
            low = tones[2] if beat % 2 and tones[-1] - tones[0] == 7 else tones[0]
            play(at, 0.9, 36 + low % 12, channel=1, program=33, velocity=84 + accent)
            offsets = np.array([0, 0.5][: rng.integers(1, 3)])
            tune = 67 + (rng.choice(tones, len(offsets)) - 7) % 12
            play(at + offsets, 0.9 / len(offsets), tune, channel=2, program=73)
            if drums:
                play(at + np.array([0, 0, 0.5]), 0.2, np.array([38 if beat % 2 else 36, 42, 42]), channel=9)
            numbers.append(beat + 1)
    return Played(np.sort(np.concatenate(parts), order="start_s"), np.array(numbers))


def on_clock(notes, clock):
    notes = notes.copy()
    for name in ("start_s", "end_s", "release_s"):
        notes[name] = clock(notes[name])
    return notes


def steady(beat_s):
    """A clock: the seconds at each beat."""
    return lambda beats: 0.5 + beat_s * beats


def file_of(played, signature, file_clock=lambda beats: beats / 2):
    """At 120 quarter notes a minute. With no `signature`, the file has none."""
    numerator, denominator = signature or (4, 4)
    event = smf.meta(smf.TIME_SIGNATURE, bytes([numerator, denominator.bit_length() - 1, 24, 8]))
    track = smf.write([[(0, event)] if signature else []], 960)[14:]
    return read_midi(write_notes(on_clock(played.notes, file_clock)) + track)


def sheet_of(played, clock, signature=None, late_beats=0, file_clock=None, hiss=0.0):
    """The file has a beat to each unit of its `signature`, after `late_beats` of rest, or is timed by `file_clock`."""
    file_clock = file_clock or (lambda beats: (beats + late_beats) * 2 / (signature[1] if signature else 4))
    midi = file_of(played, signature, file_clock)
    beats = np.arange(20 * len(played.numbers)) / 20
    alignment = mm.Alignment(1.0, True, 0, [Segment(file_clock(beats), clock(beats))])
    samples = at_level(synthesize(on_clock(played.notes, clock)))
    samples += hiss * samples.std() * np.random.default_rng(0).standard_normal(len(samples), np.float32)
    return lead_sheets(samples, [(midi, alignment)])[0]


def chord_at(sheet, time_s):
    return next(chord for chord in sheet.chords if chord.start_s <= time_s < chord.end_s)
