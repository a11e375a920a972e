"""Follow a long recording through a MIDI file, window by window.

A loop that two songs share fits anywhere in either. The windows of a right pair each fit best at their *own* place, so
that those places lie on one line, whose slope is the tempo. That tells the two apart far better than any one window.
"""

import math
from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching.index import Nearest, runs
from midimatch_spark.searching.steps import CascadeStep, Query, StripedIndex

_LONGEST_RUN = 48  # windows that are weighed together: 12 minutes
_LONGER = 1.1  # a run is this much longer than the MIDI file, as a record often is


class SupportTuning(NamedTuple):
    """What a recording's other windows take off the distance of its best one."""

    agreement: float  # for each standard deviation by which they beat chance, on average
    most_agreement: float  # standard deviations of one window that count. More is no likelier for a right pair.
    line: float  # for each window on one line, over the square root of their number
    off_line: float  # hashes by which a window may miss the line


def follow(
    index: StripedIndex, query: Query, chance: np.ndarray, seed: np.ndarray, seed_key: np.ndarray, tuning: SupportTuning
) -> Nearest:
    """Score some long recordings, each around one `seed` window. A recording may come twice, in two keys.

    All windows of a recording are tried in the key that most of them favour. They are also tried in `seed_key`, if
    that is another and not -1: in a mix, the seed's neighbours are other music.
    """
    run = int(np.clip(_LONGER * len(query.midi.hashes) / (index.space.window // 2), 3, _LONGEST_RUN))
    favoured = favoured_keys(index, query, chance, *_around(index, seed, run))
    again = (seed_key >= 0) & (seed_key != favoured)
    seed = np.append(seed, seed[again])
    key = np.append(favoured, seed_key[again])

    window, group = _around(index, seed, run)
    cost, midi_end = query.finely(index.targets, window, key[group])
    z_scores = index.z_scores(cost, chance, Level.FINE, window)
    edges = np.searchsorted(group, np.arange(len(seed) + 1))
    audio_end = index.window_ends[Level.FINE][window]
    best, support = np.empty(len(seed), np.int64), np.empty(len(seed))
    _weigh_runs(z_scores, audio_end, midi_end, edges, run, SupportTuning(*map(float, tuning)), best, support)
    distance = z_scores[best] + index.allowance[window[best]] - support
    return index.found(window[best], distance, index.space.semitones[key], midi_end[best])


def favoured_keys(
    index: StripedIndex, query: Query, chance: np.ndarray, window: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Give the key that the coarse hashes of each `group` of windows favour. Groups are numbered in rising order."""
    cost, key = query.in_likely_keys(CascadeStep.COARSE, index.targets, window)
    votes = np.exp(-index.z_scores(cost, chance, Level.COARSE, window).clip(-30))
    return np.bincount(12 * group + key, votes, 12 * (group.max(initial=-1) + 1)).reshape(-1, 12).argmax(axis=1)


def _around(index: StripedIndex, seed: np.ndarray, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The windows of its recording that could be in one run with each seed, and the position of that seed."""
    owner = index.owner[seed]
    first = np.maximum(seed - run, index.first_window[owner])
    return runs(first, np.minimum(seed + run + 1, index.first_window[owner] + index.window_counts[owner]) - first)


@kernel
def _weigh_runs(
    z_scores: np.ndarray,
    audio_end: np.ndarray,
    midi_end: np.ndarray,
    edges: np.ndarray,
    run: int,
    tuning: SupportTuning,
    best: np.ndarray,
    support: np.ndarray,
) -> None:
    """For each group of windows, fill in where the `best` is, and the `support` of the best run that holds it."""
    for group in range(len(best)):
        low = at = edges[group]
        high = edges[group + 1]
        for n in range(low, high):
            at = n if z_scores[n] < z_scores[at] else at
        size = min(run, high - low)
        start, least = low, np.inf
        for other in range(max(low, at - size + 1), min(at, high - size) + 1):
            total = 0.0
            for n in range(other, other + size):
                total += z_scores[n]
            if total < least:
                start, least = other, total
        gains = 0.0
        for n in range(start, start + size):
            gains += min(max(-z_scores[n], 0.0), tuning.most_agreement) * (n != at)
        in_line = lined_up(audio_end, midi_end, start, start + size, tuning.off_line)
        best[group] = at
        support[group] = tuning.line * in_line + tuning.agreement * gains / max(size - 1, 1)


@kernel
def lined_up(audio_end: np.ndarray, midi_end: np.ndarray, start: int, stop: int, off_line: float) -> float:
    """Count the most of some windows that lie on one line, beyond the two that always do, over the root of all.

    The line's slope is that between two neighbours, from half to double the tempo.
    """
    most = 2
    for n in range(start, stop - 1):
        tempo = (midi_end[n + 1] - midi_end[n]) / max(audio_end[n + 1] - audio_end[n], 1)
        if 0.5 < tempo < 2:
            for one in range(np.uint64(start), np.uint64(stop)):
                offset = midi_end[one] - tempo * audio_end[one]
                near = 0
                for other in range(np.uint64(start), np.uint64(stop)):
                    near += abs(midi_end[other] - tempo * audio_end[other] - offset) <= off_line
                most = max(most, near)
    return (most - 2) / math.sqrt(max(stop - start - 2, 3))
