"""Follow a long recording through a MIDI file, window by window.

A loop that two songs share fits anywhere in either. The windows of a right pair each fit best at their *own* place, so
that those places lie on one line, whose slope is the tempo. That tells the two apart far better than any one window.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching.index import Nearest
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
    window, group = _around(index, seed, run)
    cost, key = query.in_likely_keys(CascadeStep.COARSE, index.targets, window)
    votes = np.exp(-index.z_scores(cost, chance, Level.COARSE, window).clip(-30))
    favoured = np.bincount(12 * group + key, votes, 12 * len(seed)).reshape(-1, 12).argmax(axis=1)
    again = (seed_key >= 0) & (seed_key != favoured)
    seed = np.append(seed, seed[again])
    key = np.append(favoured, seed_key[again])

    window, group = _around(index, seed, run)
    cost, midi_end = query.finely(index.targets, window, key[group])
    z_scores = index.z_scores(cost, chance, Level.FINE, window)
    fine = index.windows[Level.FINE]
    edges = np.searchsorted(group, np.arange(len(seed) + 1))
    audio_end = fine.starts[window] + fine.lengths[window]
    best, support = _weigh_runs(z_scores, audio_end, midi_end, edges, run, np.array(tuning))
    distance = z_scores[best] + index.allowance[window[best]] - support
    return index.found(window[best], distance, index.space.semitones[key], midi_end[best])


def _around(index: StripedIndex, seed: np.ndarray, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The windows of its recording that could be in one run with each seed, and the position of that seed."""
    owner = index.owner[seed]
    first = np.maximum(seed - run, index.first_window[owner])
    return runs(first, np.minimum(seed + run + 1, index.first_window[owner] + index.window_counts[owner]) - first)


def runs(first: np.ndarray, counts: np.ndarray, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """List so many windows from each `first` one on, and the position of the run that each belongs to."""
    group = np.repeat(np.arange(len(first)), counts)
    return first[group] + step * (np.arange(len(group)) - (np.cumsum(counts) - counts)[group]), group


@kernel
def _weigh_runs(
    z_scores: np.ndarray, audio_end: np.ndarray, midi_end: np.ndarray, edges: np.ndarray, run: int, tuning: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each group of windows: the position of the best, and the support of the best run that holds it."""
    agreement, most_agreement, line, off_line = tuning
    best = np.empty(len(edges) - 1, np.int64)
    support = np.empty(len(edges) - 1)
    for group in range(len(best)):
        low = edges[group]
        high = edges[group + 1]
        at = low + np.argmin(z_scores[low:high])
        size = min(run, high - low)
        start = max(low, at - size + 1)
        for other in range(start + 1, min(at, high - size) + 1):
            if z_scores[other : other + size].sum() < z_scores[start : start + size].sum():
                start = other
        gains = np.minimum(np.maximum(-z_scores[start : start + size], 0), most_agreement)
        in_line = most_in_line(audio_end[start : start + size], midi_end[start : start + size], off_line)
        # Any two windows lie on a line.
        best[group] = at
        support[group] = line * max(in_line - 2, 0) / np.sqrt(max(size - 2, 3))
        support[group] += agreement * (gains.sum() - gains[at - start]) / max(size - 1, 1)
    return best, support


@kernel
def most_in_line(audio_end: np.ndarray, midi_end: np.ndarray, off_line: float) -> int:
    """Count the most windows on one line. Its slope is that between two neighbours, from half to double the tempo."""
    most = 0
    for n in range(len(audio_end) - 1):
        tempo = (midi_end[n + 1] - midi_end[n]) / max(audio_end[n + 1] - audio_end[n], 1)
        if 0.5 < tempo < 2:
            offsets = midi_end - tempo * audio_end
            for offset in offsets:
                near = 0
                for other in offsets:
                    near += abs(other - offset) <= off_line
                most = max(most, near)
    return most
