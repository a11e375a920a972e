"""Compare two MIDI files: follow each through the other, in the key and at the tempo that fit best.

A file is given as *frames*: the note tower's embedding, averaged over `FRAME_S`.
"""

import numpy as np

from midimatch_spark.dtw.one_tempo import OFF, PathCosts, best_totals, steady_path
from midimatch_spark.features.cqt import dimensions, pool, unit_rows
from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.frames import in_key
from midimatch_spark.hashing.grid import EMBEDDING

PLACES = 32  # equal parts of a file, of which a mask says which the other file holds
_FITTED = fitted("songs")
_COSTS = PathCosts(bend=0.3, jump=3.0, off=0.2)  # the frames of one song have a similarity of 0.4 to 0.8
_TEMPI = np.exp(np.array([0, *(sign * step for step in (5, 11, 18, 27, 38, 52, 68) for sign in (1, -1))]) / 100)
_KEY_ROWS = 48  # from which the key is chosen
_KEY_POOL = 4  # frames that each is the mean of
_PROBE = 128  # frames that are enough to find the tempo
# How each of the two files follows the other:
MEASURES = np.dtype(
    [
        ("fit", "<f4", 2),  # the mean similarity along the path, with 0 where it is off
        ("passage", "<f4", 2),  # the log of the frames that are played straight through around a typical one
        ("own_place", "<f4", 2),  # by how much a frame fits the path less than its best place, below 0
        ("variety", "<f4", 2),  # the log of how many different things happen on the path. A loop has few.
        ("held", "<u4", 2),  # a bit for each of its `PLACES` that the other file holds
    ]
)


def prepared(frames: np.ndarray) -> np.ndarray:
    """Take off what lasts all through a file, such as its key and its drum beat, and give rows of unit length."""
    return unit_rows(frames - frames.mean(axis=0))


def compare(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare two files' `prepared` frames, and give one row of `MEASURES`."""
    similarity = first @ in_key(second, _best_key(first, second)).T
    tempo = _best_tempo(similarity)
    sides = _side(first, similarity, tempo), _side(second, np.ascontiguousarray(similarity.T), 1 / tempo)
    return np.array([tuple(zip(*sides, strict=True))], MEASURES)


def evidence(measures: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Give pairs by the values that the fitted weights multiply. `cosines` are those of the pairs' descriptors."""
    means = (measures[name].mean(axis=1) for name in ("fit", "passage", "own_place", "variety"))
    return np.column_stack([cosines, *means, np.ones(len(cosines))])


def log_odds(measures: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Give the log odds that each compared pair is of one song."""
    return evidence(measures, cosines) @ _FITTED.weights


def _best_key(first: np.ndarray, second: np.ndarray) -> int:
    """The semitones by which `second` must move for the frames of the shorter file to find their likes."""
    if len(first) > len(second):
        return -_best_key(second, first)
    rows = pool(first, _KEY_POOL)
    columns = pool(second, _KEY_POOL)
    rows = rows[:: len(rows) // _KEY_ROWS + 1]
    index = (np.arange(12 * EMBEDDING) + EMBEDDING * np.arange(12)[:, None]) % (12 * EMBEDDING)
    nearest = (rows[:, index].reshape(-1, 12 * EMBEDDING) @ columns.T).max(axis=1)
    return int(np.argmax((nearest.reshape(-1, 12) ** 3).sum(axis=0)))


def _best_tempo(similarity: np.ndarray) -> float:
    """Measured where the first file is most like the second."""
    running = np.cumsum(np.append(0, similarity.max(axis=1)))
    start = int(np.argmax(running[_PROBE:] - running[:-_PROBE])) if len(similarity) > _PROBE else 0
    probe = similarity[start : start + _PROBE]
    rough = _TEMPI[np.argmax(best_totals(probe, _TEMPI, _COSTS))]
    finer = rough * np.array([1, 0.98, 1.02]) if _TEMPI.min() < rough < _TEMPI.max() else np.array([rough])
    return float(finer[np.argmax(best_totals(probe, finer, _COSTS))])


def _side(frames: np.ndarray, similarity: np.ndarray, tempo: float) -> tuple[float, float, float, float, int]:
    columns = steady_path(similarity, tempo, _COSTS).columns
    on = columns != OFF
    if not on.any():
        return 0, 0, 0, 0, 0
    fits = np.where(on, similarity[np.arange(len(columns)), columns], 0)
    steps = np.diff(columns, prepend=-2)
    lengths = np.bincount(np.cumsum((steps < -1) | (steps > 3) | np.diff(on, prepend=False))[on])
    place = np.arange(len(fits)) * PLACES // len(fits)
    by_place = np.bincount(place, fits, PLACES) / np.bincount(place, minlength=PLACES).clip(1)
    return (
        fits.mean(),
        np.log(lengths @ lengths / lengths.sum()),
        (fits - similarity.max(axis=1))[on].mean(),
        np.log(dimensions(frames[on][::2])),
        (by_place > _FITTED.held * np.sort(by_place)[-2]) @ (1 << np.arange(PLACES)),
    )
