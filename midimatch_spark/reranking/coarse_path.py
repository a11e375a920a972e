"""The coarse path of a pair: at what tempo, and in which passages, the recording follows the MIDI file.

It works on the towers' embeddings, hashes by values, with both sides in one key.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw.one_tempo import OFF, PathCosts, best_totals, steady_path

# A right pair's frames have a centred similarity of about 0.3, and a chance path's of about 0.12.
COSTS = PathCosts(bend=0.35, jump=5.0, off=0.04)
# MIDI frames for each of the recording's. Most transcriptions are near 1, so the steps are finest there.
TEMPI = np.exp(np.array([0, *(sign * step for step in (4, 8, 13, 19, 26, 34, 44, 56, 68) for sign in (1, -1))]) / 100)
_FURTHEST_STEP = 3  # columns in one row; any more is a jump
_SHORTEST = 6  # frames in a passage: about a second


class Passage(NamedTuple):
    """The recording's frames from `start` on, played straight through. `columns` has the MIDI frame for each."""

    start: int
    columns: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The recording's frames."""
        return self.start + np.arange(len(self.columns))


class CoarsePath(NamedTuple):
    """`tempo` is MIDI frames for each of the recording's. `gain` is how far the path's total lies above being off."""

    tempo: float
    gain: float
    passages: list[Passage]

    def frames(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the recording's frames that are on the path, and the MIDI frame of each. It needs a passage."""
        rows = [one.rows for one in self.passages]
        columns = [one.columns for one in self.passages]
        return np.concatenate(rows), np.concatenate(columns)

    def midi_frames_covered(self) -> int:
        """Count the MIDI frames that the path goes through. That is done in fours, as a fast path steps over some."""
        columns = np.concatenate([one.columns for one in self.passages])
        return 4 * int(np.count_nonzero(np.bincount(columns // 4)))


def centred_similarity(recording: np.ndarray, midi: np.ndarray) -> np.ndarray:
    """Compare all frames, less what a frame has in common with all of the other side, such as the key or a drone."""
    return (recording - recording.mean(axis=0)) @ (midi - midi.mean(axis=0)).T


def find_tempo(similarity: np.ndarray) -> float:
    """Find the tempo of the best path through a part of the matrix that holds a match of half a minute or so."""
    rough = TEMPI[np.argmax(best_totals(similarity, TEMPI, COSTS))]
    return measured_tempo(passages_of(steady_path(similarity, rough, COSTS).columns), rough)


def trace(similarity: np.ndarray, tempo: float) -> CoarsePath:
    """Find the best path near `tempo` through a `centred_similarity`, and the tempo that it really has."""
    path = steady_path(similarity, tempo, COSTS)
    passages = passages_of(path.columns)
    return CoarsePath(measured_tempo(passages, tempo), path.total - COSTS.off * len(similarity), passages)


def passages_of(columns: np.ndarray) -> list[Passage]:
    """Cut a path where it jumps or goes off, and keep the passages that are not too short."""
    steps = np.diff(columns)
    off = columns == OFF
    breaks = np.flatnonzero((steps < -1) | (steps > _FURTHEST_STEP) | (off[1:] != off[:-1])) + 1
    runs = pairwise([0, *breaks.tolist(), len(columns)])
    return [Passage(start, columns[start:stop]) for start, stop in runs if stop - start >= _SHORTEST and not off[start]]


def measured_tempo(passages: list[Passage], otherwise: float) -> float:
    """Give the slope that fits all the passages best."""
    covariance = variance = 0.0
    for passage in passages:
        rows = np.arange(len(passage.columns)) - (len(passage.columns) - 1) / 2
        covariance = covariance + float(rows @ passage.columns)
        variance = variance + float(rows @ rows)
    slowest, fastest = sorted(TEMPI[-2:].tolist())
    return min(max(covariance / variance, slowest), fastest) if variance else otherwise
