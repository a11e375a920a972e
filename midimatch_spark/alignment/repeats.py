"""Where to put an excerpt that fits several places in a MIDI file, such as a clip of a chorus.

Among repeats that are written alike, noise decides the best fit: another copy of the clip, or other weights, would
choose another. So places that fit nearly as well count as ties, and a rule settles them. The longest passage goes to
the earliest of its places, and each of the others to the one nearest its neighbour.
"""

import numpy as np

from midimatch_spark.dtw.straight import StraightPaths, straight_paths

_TIE = 0.04  # of the total fit. On real clips noise moves a fit by about 1%, and a wider margin gains nothing.
_STRIDE = 2  # columns for each frame, so that a repeat is not the worse for lying between two frames
_APART = 8  # frames within which two starts are one place
_LONGEST = 512  # frames. A longer passage is seldom written twice, and this bounds the memory.


def settle_ties(
    passages: list[np.ndarray], paths: list[np.ndarray], midi: np.ndarray, *, tempo: float, bend: float
) -> list[np.ndarray]:
    """Choose new `paths`, each of which has the MIDI file's frame for every row of its passage's embedding.

    `tempo` is the MIDI file's frames for each of the recording's, and `bend` the cost of a frame's departure from it.
    """
    frames = np.arange(0, len(midi) - 1, tempo / _STRIDE)
    whole, part = frames.astype(int), (frames % 1).astype(np.float32)[:, None]
    score = (1 - part) * midi[whole] + part * midi[whole + 1]

    def places(n: int) -> list[np.ndarray]:
        if len(passages[n]) > _LONGEST:
            return [paths[n]]
        straight = straight_paths(passages[n] @ score.T, stride=_STRIDE, bend=bend / _STRIDE)
        # One of several passages may be where it is for its neighbour's sake, and fit better elsewhere by chance.
        nearby = np.abs(frames - paths[n][0]) < _APART * tempo
        fit = straight.totals[nearby].max() if len(paths) > 1 else straight.totals.max()
        return [frames[columns] for columns in _separate(straight, fit - _TIE * abs(fit))] or [paths[n]]

    settled, longest = list(paths), int(np.argmax([len(path) for path in paths]))
    settled[longest] = min(places(longest), key=lambda path: path[0])
    for n in range(longest + 1, len(paths)):
        settled[n] = min(places(n), key=lambda path: abs(path[0] - settled[n - 1][-1]))
    for n in reversed(range(longest)):
        settled[n] = min(places(n), key=lambda path: abs(path[-1] - settled[n + 1][0]))
    return settled


def _separate(paths: StraightPaths, least: float) -> list[np.ndarray]:
    """The columns of each path with a total of at least `least` that is not a variant of a better one."""
    found: list[np.ndarray] = []
    for start in _peaks(paths.totals, least):
        columns = paths.starting_at(start)
        # One that runs into a better path is that path with a wrong beginning.
        if all(np.abs(columns - better).min() > 2 * _STRIDE for better in found):
            found.append(columns)
    return found


def _peaks(totals: np.ndarray, least: float) -> list[int]:
    """The highest first, and none near a higher one. scipy.signal has this, and takes half a second to import."""
    padded = np.pad(totals, 1, constant_values=-np.inf)
    starts = np.flatnonzero((totals > padded[:-2]) & (totals >= padded[2:]) & (totals >= least))
    peaks: list[int] = []
    for start in starts[np.argsort(-totals[starts], kind="stable")].tolist():
        if all(abs(start - higher) >= _APART * _STRIDE for higher in peaks):
            peaks.append(start)
    return peaks
