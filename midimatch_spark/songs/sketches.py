"""A sketch: all that the grouping needs of one MIDI file."""

import hashlib
from typing import NamedTuple

import numpy as np

from midimatch_spark.features.cqt import pool
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.frames import embedding_bytes, embedding_from
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import Midi

SIGNATURE_SIZE = 64
_POOL = 2  # hashes for each frame of a sketch: 0.37 s
_MOST_FRAMES = 3200  # 20 minutes. A comparison takes the square of it.
_TOGETHER_S = 0.03  # notes of a part that start this close are one chord
_CHORDS = 4  # in a figure
_FEWEST_NOTES = 16  # of an instrument that counts as a part
# Multipliers for hashing, the same in every version of numpy.
_ODD = np.frombuffer(hashlib.shake_128(b"figures").digest(8 * (SIGNATURE_SIZE + 8)), "<u8") | 1


class Sketch(NamedTuple):
    """`descriptor` finds the files that may be of the same song, and `frames` verify them. Both are int8.

    `signature` is `SIGNATURE_SIZE` 32-bit values. Two files share as many of those as they share of their figures.
    """

    descriptor: bytes
    frames: bytes
    signature: bytes
    duration_s: float
    parts: int
    notes: int


def sketch_of(midi: Midi, hasher: TowerHasher, embedding: bytes = b"", descriptors: bytes = b"") -> Sketch:
    """Sketch a file. The last two are those that this hasher has given it, if they are at hand."""
    assert hasher.describer is not None
    if not (embedding and descriptors):
        exact = hasher.note_embedding(midi.notes)
        embedding = embedding_bytes(exact)
        descriptors = hasher.describer.describe(exact, Source.NOTES).tobytes()
    frames = pool(embedding_from(embedding), _POOL)[:_MOST_FRAMES]
    counts = np.unique(np.where(midi.notes["drum"], -1, midi.notes["channel"]), return_counts=True)[1]
    return Sketch(
        descriptors[:DESCRIPTOR_SIZE],
        embedding_bytes(frames),
        signature_of(midi.pitched).tobytes(),
        midi.duration_s - float(midi.notes["start_s"][0]),
        int((counts >= _FEWEST_NOTES).sum()),
        len(midi.notes),
    )


def signature_of(notes: np.ndarray) -> np.ndarray:
    """Give the MinHash of the *figures* of pitched notes: each few chords of a channel, with their voicing and touch.

    A figure is the same in any key, at any tempo and on any instrument. Two people seldom write it alike.
    """
    notes = notes[np.argsort(notes["channel"], kind="stable")]
    is_first = (np.diff(notes["start_s"], prepend=-1) > _TOGETHER_S) | (np.diff(notes["channel"], prepend=-1) != 0)
    firsts = np.flatnonzero(is_first)
    chord = np.cumsum(is_first) - 1
    lowest = np.minimum.reduceat(notes["pitch"], firsts).astype(np.int64)
    voicing = np.bitwise_or.reduceat(1 << (notes["pitch"] - lowest[chord]) % 60, firsts)
    gaps_s = np.abs(np.diff(notes["start_s"][firsts])) + 1e-3
    held_s = np.maximum.reduceat(notes["end_s"], firsts) - notes["start_s"][firsts]
    steps = (
        np.diff(lowest)[1:],
        voicing[1:-1],
        _graded(gaps_s[1:] / gaps_s[:-1], 2),
        _graded(held_s[1:-1] / gaps_s[1:], 5),
    )
    chords = _mixed(sum(column.astype(np.uint64) * _ODD[n] for n, column in enumerate(steps)))
    count = len(chords) - _CHORDS + 1
    if count < 1:  # too few to tell whose work it is, so only the same notes at the same times count
        figures = notes["start_s"].view(np.uint64) + notes["pitch"].astype(np.uint64)
    else:
        figures = np.unique(sum(chords[n : n + count] * _ODD[4 + n] for n in range(_CHORDS)))
    return ((_mixed(figures)[:, None] * _ODD[8:]).min(axis=0) >> 16).astype(np.uint32)


def shared_figures(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Estimate, from signatures along the last axis, the share of two files' figures that both have."""
    return (first == second).mean(axis=-1)


def _graded(ratios: np.ndarray, steps_per_doubling: int) -> np.ndarray:
    return np.rint(steps_per_doubling * np.log2(ratios + 1e-6)).astype(np.int64)


def _mixed(values: np.ndarray | int) -> np.ndarray:
    mixed = np.asarray(values, np.uint64) * _ODD[-1]
    return mixed ^ (mixed >> 29)
