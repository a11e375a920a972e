"""The lines of a recording's MIDI files that may be its tune, and the evidence for each of their notes.

A *line* is the top notes of one part, in the recording's time and key.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import log_odds
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import contrasts, held, means_between, nearest
from midimatch_spark.labels.parts import Roles
from midimatch_spark.labels.votes import Transcription
from midimatch_spark.media.midi import sounding_pitch

SAME_NOTE_S = 0.13  # singers and transcribers differ by this much on one note
_CHORD_S = 0.04
_MOST_LINES, _UNLIKELY = 4, 0.01  # of one file, and the probability under which a part is not tried
_FEWEST_NOTES = 4
_PHRASE, _VERSE = 7, 31  # notes over which evidence is averaged
_MOST_FILES = 16  # the rest, which fit worst, bring no lines


class Voice(NamedTuple):
    """What one MIDI file brings. `sung_s` has the times of its syllables in the recording.

    `notes` are the pitched notes that are played, at their own times.
    """

    transcription: Transcription
    roles: Roles
    sung_s: np.ndarray
    arrangement: int
    notes: np.ndarray


class Line(NamedTuple):
    """`tuneful` is the probability that its part is its file's melody, and `file` that file's index."""

    file: int
    part: int
    tuneful: float
    start_s: np.ndarray
    end_s: np.ndarray
    pitch: np.ndarray
    chord_size: np.ndarray


def lines_of(voices: Sequence[Voice]) -> list[Line]:
    """List the likeliest few lines of each file."""
    lines = []
    for file in sorted(np.argsort([-voice.transcription.weight().sum() for voice in voices])[:_MOST_FILES].tolist()):
        notes, roles = voices[file].notes, voices[file].roles
        tuneful = roles.probabilities[:, 0]
        for index in np.argsort(-tuneful, kind="stable")[:_MOST_LINES].tolist():
            mine = notes[notes["part"] == roles.parts[index]]
            mine = mine[np.argsort(mine["start_s"], kind="stable")]
            chord = np.cumsum(np.diff(mine["start_s"], prepend=-1) > _CHORD_S) - 1
            if len(mine) and chord[-1] + 1 >= _FEWEST_NOTES and tuneful[index] >= min(_UNLIKELY, tuneful.max()):
                sizes = np.bincount(chord)
                top = mine[np.lexsort((mine["pitch"], chord))[np.cumsum(sizes) - 1]]
                ends_s = np.minimum(top["end_s"], np.append(top["start_s"][1:], np.inf))
                part = int(roles.parts[index])
                lines.append(
                    Line(file, part, float(tuneful[index]), top["start_s"], ends_s, sounding_pitch(top), sizes)
                )
    return lines


def apart_s(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    """Give how much later than each time the nearest of the sorted `others_s` is, or infinity if there are none."""
    if not len(others_s):
        return np.full(len(times_s), np.inf)
    return others_s[nearest(times_s, others_s)] - times_s


def same_note_s(line: Line, other: Line) -> np.ndarray:
    """Give how much later than each note of a line the other line's nearest of the same pitch class starts."""
    return apart_s(line.start_s + 1e5 * (line.pitch % 12), np.sort(other.start_s + 1e5 * (other.pitch % 12)))


def line_evidence(line: Line, lines: Sequence[Line], voices: Sequence[Voice], audio: AudioFeatures) -> np.ndarray:
    """Give notes by values: what speaks for each, for its phrase, its verse and its whole line, and its shape."""
    voice = voices[line.file]
    own = np.column_stack([*_in_sound(line, voice, audio), *_in_other_lines(line, lines, voices)])
    fellows = [other.tuneful for other in lines if other.file == line.file]
    gaps_s = np.diff(line.start_s, prepend=-np.inf, append=np.inf).clip(0.05, 3)
    steps = np.abs(np.diff(line.pitch, prepend=line.pitch[0], append=line.pitch[-1]))
    shape = np.broadcast_arrays(
        log_odds(np.array(line.tuneful)),
        line.tuneful == max(fellows),
        max(fellows),
        len(voice.sung_s) > 0,
        *means_between(voice.transcription.votes.trust, line.start_s - 1, line.start_s + 1).T,
        np.log((line.end_s - line.start_s).clip(0.04, 2)),
        np.log(gaps_s[:-1]),
        np.log(gaps_s[1:]),
        steps[:-1] == 0,
        steps[1:] == 0,
        np.minimum(steps[:-1], 8),
        moving_mean(np.minimum(line.chord_size, 3), _PHRASE),
        np.abs(line.pitch - np.median(line.pitch)).clip(max=12),
    )
    whole = np.broadcast_to(own.mean(axis=0), own.shape)
    return np.column_stack([own, moving_mean(own, _PHRASE), moving_mean(own, _VERSE), whole, *shape]).astype(np.float32)


def _in_sound(line: Line, voice: Voice, audio: AudioFeatures) -> list[np.ndarray]:
    """How the note's pitch class stands out, rises and falls, and how much of it the file's other parts leave over."""
    notes, frames = voice.transcription.notes, len(audio.chroma)
    rest = notes[(notes["part"] != line.part) & (voice.roles.of_notes(notes)[:, 0] < 0.5)]
    backing = held(rest["start_s"], rest["end_s"], sounding_pitch(rest) % 12, np.ones(len(rest)), (frames, 12))
    ends_s = np.clip(line.end_s, line.start_s + 0.1, line.start_s + 0.6)
    number, pitch_class = np.arange(len(line.pitch)), line.pitch % 12
    during, before, after = (
        contrasts(means_between(audio.chroma, *span_s))
        for span_s in (
            (line.start_s + 0.03, ends_s),
            (line.start_s - 0.25, line.start_s - 0.03),
            (line.end_s + 0.05, line.end_s + 0.3),
        )
    )
    explained = contrasts(np.sqrt(means_between(backing, line.start_s, ends_s)))
    left_over = during - explained * np.einsum("ij,ij->i", during, explained).clip(0)[:, None]
    level = during[number, pitch_class]
    return [
        level,
        level - before[number, pitch_class],
        level - after[number, pitch_class],
        left_over[number, pitch_class],
        left_over.max(axis=1),
        explained[number, pitch_class],
        means_between(audio.onsets, line.start_s - 0.05, line.start_s + 0.1),
    ]


def _in_other_lines(line: Line, lines: Sequence[Line], voices: Sequence[Voice]) -> list[np.ndarray]:
    """The votes for the note, for its rhythm and for a tune hereabouts: of its own arrangement, and of the others."""
    count = max(voice.arrangement for voice in voices) + 1
    votes = np.zeros((3, count, len(line.pitch)))
    for other in lines:
        if other is not line:
            distance_s = np.abs(apart_s(line.start_s, other.start_s))
            agrees = (np.abs(same_note_s(line, other)) < SAME_NOTE_S, distance_s < SAME_NOTE_S, distance_s < 1)
            mine = votes[:, voices[other.file].arrangement]
            np.maximum(mine, other.tuneful * np.array(agrees), out=mine)
    own = voices[line.file].arrangement
    others = np.delete(votes, own, axis=1).sum(axis=1)
    syllables_s = np.abs(apart_s(line.start_s, np.sort(np.concatenate([voice.sung_s for voice in voices]))))
    return [
        *votes[:, own],
        *np.minimum(others, 2),
        others[0] / (others[2] + 0.3),
        syllables_s < SAME_NOTE_S / 2,
        syllables_s < 1,
    ]
