"""Of the long recordings whose descriptors are like a MIDI file's, choose the few that are worth following.

Following a track through the fine hashes costs as much as screening a thousand. So two cheaper looks come first, and
each adds what it sees to the descriptors' cosine: the codes of every third window, and then the coarse hashes of all
windows in the key that those favoured. The weights are of logistic regressions on songs that the descriptors had not
learned from.

A few right pairs have descriptors that are only faintly alike, and so have very many wrong ones. Those must pass a
still cheaper probe first.
"""

import numpy as np

from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching.descent import Descent
from midimatch_spark.searching.following import most_in_line, runs
from midimatch_spark.searching.plan import Tier
from midimatch_spark.searching.screening import Screened
from midimatch_spark.searching.steps import CascadeStep

_SAMPLED = 3  # one window in so many
_MOST_LINED_UP = 48  # windows: 12 minutes
_MOST_AGREEMENT = 3.0  # standard deviations of one window that count
_OFF_LINE = 1.0  # coarse hashes by which a window may miss the line
# Against the mean of the windows' standard deviations beyond chance: what a cosine counts in either look, and a line.
_COSINE_IN_SAMPLE, _COSINE_IN_LINE_UP, _LINE = 7.5, 5.0, 2.3


def enter_and_sift(descent: Descent, screened: Screened, tier: Tier) -> np.ndarray:
    """Let the screened windows and a sample of the alike recordings' enter. Gives the recordings to follow."""
    screened = _without_faint_failures(descent, screened, tier)
    index, excess = descent.index, screened.cosines - tier.track
    second, counts = index.first_window[screened.alike] + 1, (index.window_counts[screened.alike] + 1) // _SAMPLED
    sample, group = runs(second, counts, _SAMPLED)
    entering = np.zeros(len(index.owner), bool)
    entering[screened.windows] = entering[sample] = True
    z_scores = descent.enter(np.flatnonzero(entering))
    at = np.searchsorted(descent.window, sample)

    by_key = np.bincount(12 * group + descent.key[at], _agreement(z_scores[at]), 12 * len(excess)).reshape(-1, 12)
    agreement = by_key.max(axis=1) / counts
    kept = np.flatnonzero(_COSINE_IN_SAMPLE * excess + agreement >= tier.sample)
    lined_up = _line_up(descent, screened.alike[kept], by_key[kept].argmax(axis=1))
    return screened.alike[kept[_COSINE_IN_LINE_UP * excess[kept] + lined_up >= tier.line_up]]


def _without_faint_failures(descent: Descent, screened: Screened, tier: Tier) -> Screened:
    """Probe each recording that is only faintly alike, by the codes of the windows at a third and two thirds of it."""
    index, is_kept = descent.index, screened.cosines >= tier.track
    faint = screened.alike[~is_kept, None]
    window = (index.first_window[faint] + index.window_counts[faint] * np.array([1, 2]) // 3).ravel()
    cost = descent.query.in_likely_keys(CascadeStep.CODED, index.targets, window).cost
    agreement = _agreement(index.z_scores(cost, descent.chance, CascadeStep.CODED, window))
    is_kept[~is_kept] = (agreement[::2] + agreement[1::2]) / 2 >= tier.probe
    return screened._replace(alike=screened.alike[is_kept], cosines=screened.cosines[is_kept])


def _line_up(descent: Descent, recordings: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Score some recordings, each in one key, by how well their coarse windows fit and how many lie on one line."""
    index, coarse = descent.index, descent.index.windows[Level.COARSE]
    counts = np.minimum(index.window_counts[recordings], _MOST_LINED_UP)
    window, group = runs(index.first_window[recordings], counts)
    cost, midi_end = descent.query.in_one_key(Level.COARSE, index.targets, window, key[group])
    agreement = np.bincount(group, _agreement(index.z_scores(cost, descent.chance, Level.COARSE, window)), len(counts))
    return agreement / counts + _LINE * _lines(coarse.starts[window] + coarse.lengths[window], midi_end, counts)


def _agreement(z_scores: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(-z_scores, 0), _MOST_AGREEMENT)


@kernel
def _lines(audio_end: np.ndarray, midi_end: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each run of so many windows: those on one line, beyond the two that always are, over the root of all."""
    lines, low = np.empty(len(counts)), 0
    for n, count in enumerate(counts):
        in_line = most_in_line(audio_end[low : low + count], midi_end[low : low + count], _OFF_LINE)
        lines[n], low = max(in_line - 2, 0) / np.sqrt(max(count - 2, 3)), low + count
    return lines
