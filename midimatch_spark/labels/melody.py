"""A recording's one lead melody, from the lines of all its MIDI files.

A network gives each note of each line its probability of being sung. The melody follows the best line, changes to
another where that does better for a while, and rests where no line does well.
"""

from collections.abc import Sequence

import numpy as np

from midimatch_spark.alignment.chords import TOGETHER_S
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.note_labels import NoteLabels
from midimatch_spark.labels.parts import named_roles
from midimatch_spark.labels.paths import steady_runs
from midimatch_spark.labels.sheet import MelodyNote
from midimatch_spark.labels.tunes import Line, Voice, line_evidence, lines_of
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import Midi

_STEP_S = 0.25
_WORTH = 0.5  # of the best line's mean probability: a note above that is expected to raise the F-measure
_CHANGE_COST = 1.0  # in sure notes, between two lines. Into or out of a rest it is half of that.
_NO_TUNE = 0.14  # the mean probability of the melody's notes, times that of the likeliest part to be a tune
_CHORD = 3  # notes. A part of block chords is often the likeliest of a backing track, so it counts for that much less.
_FEWEST_NOTES = 4
_STAVES = 2
_CLEARLY_PLAYED = 0.8  # the mean confidence of a keyboard's notes. An arrangement of a band's record has far less.
_FEW_CHORDS = 0.05  # the share of notes that start with another. Many files give a lone tune no instrument.


def lead_melody(voices: Sequence[Voice], audio: AudioFeatures, networks: Networks) -> list[MelodyNote]:
    """Give the tune, one note at a time, or no notes if no file has it."""
    lines = lines_of(voices)
    chances = [networks["melody"].probabilities(line_evidence(line, lines, voices, audio)) for line in lines]
    return melody_through(lines, chances)


def is_keyboard_solo(midi: Midi, played: NoteLabels) -> bool:
    """Say whether the recording is this file's two staves for a keyboard, of which neither is marked as the tune.

    The tune of such a piece wanders between the voices, and the network, which learnt from singers, cannot follow it.
    """
    parts = np.unique(midi.notes["part"])
    is_for_keyboard = len(parts) <= _STAVES and (midi.notes["program"] < 8).all() and not midi.notes["drum"].any()
    if not is_for_keyboard or not len(played.notes) or played.confidence.mean() < _CLEARLY_PLAYED:
        return False
    has_chords = np.mean(np.diff(midi.notes["start_s"]) < TOGETHER_S) > _FEW_CHORDS
    return bool(has_chords) and not named_roles(midi, parts)[:, 0].any() and not lyrics_of(midi)


def melody_through(lines: Sequence[Line], chances: Sequence[np.ndarray]) -> list[MelodyNote]:
    """Choose the notes, given the probability of each note of each line."""
    if not lines:
        return []
    best = int(np.argmax([chance.mean() for chance in chances]))
    worth = _WORTH * chances[best].mean()
    steps = [(line.start_s / _STEP_S).astype(int).clip(0) for line in lines]
    count = max(step[-1] for step in steps) + 1
    gains = [np.bincount(step, chance - worth, count) for step, chance in zip(steps, chances, strict=True)]
    factors = np.ones((len(lines) + 1, len(lines) + 1))
    factors[-1] = factors[:, -1] = 0.5

    notes: list[MelodyNote] = []
    for first, stop, n in steady_runs(
        np.column_stack([*gains, np.zeros(count)]), np.full(count, _CHANGE_COST), factors
    ):
        if n < len(lines):
            line = lines[n]
            # Files write a tune in any octave, and it must not leap where they take over from each other.
            octaves = round((np.median(lines[best].pitch) - np.median(line.pitch)) / 12) * (
                line.file != lines[best].file
            )
            pitch = (line.pitch + 12 * octaves).clip(line.pitch % 12, 116 + (line.pitch - 116) % 12)
            columns = (line.start_s.round(4), line.end_s.round(4), pitch, chances[n].round(3))
            inside = (steps[n] >= first) & (steps[n] < stop)
            notes += map(MelodyNote, *(column[inside].tolist() for column in columns))
    tuneful = max(line.tuneful / (_CHORD if np.median(line.chord_size) >= _CHORD else 1) for line in lines)
    if len(notes) < _FEWEST_NOTES or tuneful * np.mean([note.confidence for note in notes]) < _NO_TUNE:
        return []
    nexts_s = [*(note.start_s for note in notes[1:]), np.inf]
    return [note._replace(end_s=min(note.end_s, next_s)) for note, next_s in zip(notes, nexts_s, strict=True)]
