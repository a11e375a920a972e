"""Of the long recordings whose descriptors are like a MIDI file's, choose the few that are worth following.

Following a track through the fine hashes costs as much as screening a thousand. So two cheaper looks come first, and
each adds what it sees to the descriptors' cosine: the codes of every third window, and then the coarse hashes of all
windows in the key that those favoured. The weights are of logistic regressions on songs that the descriptors had not
learned from.

A few right pairs have descriptors that are only faintly alike, and so have very many wrong ones. Those must pass a
still cheaper probe first.
"""

import numpy as np

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching.bounds import BoundedSearch
from midimatch_spark.searching.following import most_in_line, runs
from midimatch_spark.searching.plan import Tier
from midimatch_spark.searching.screening import Screened
from midimatch_spark.searching.steps import CascadeStep

_FITTED = fitted("prefilter")
_SAMPLED = 3  # one window in so many
_MOST_LINED_UP = 48  # windows: 12 minutes


def enter_and_prefilter(bounded: BoundedSearch, screened: Screened, tier: Tier) -> np.ndarray:
    """Let the screened windows and a sample of the alike recordings' enter. Gives the recordings to follow."""
    screened = _without_faint_failures(bounded, screened, tier)
    index = bounded.index
    cosine_excess = screened.cosines - tier.track
    second_window = index.first_window[screened.alike] + 1
    counts = (index.window_counts[screened.alike] + 1) // _SAMPLED
    sample, group = runs(second_window, counts, _SAMPLED)
    entering = np.zeros(len(index.owner), bool)
    entering[screened.windows] = entering[sample] = True
    z_scores = bounded.enter(np.flatnonzero(entering))
    at = np.searchsorted(bounded.window, sample)

    by_key = np.bincount(12 * group + bounded.key[at], _agreement(z_scores[at]), 12 * len(counts)).reshape(-1, 12)
    agreement = by_key.max(axis=1) / counts
    kept = np.flatnonzero(_FITTED.cosine_in_sample * cosine_excess + agreement >= tier.sample)
    lined_up = _line_up(bounded, screened.alike[kept], by_key[kept].argmax(axis=1))
    return screened.alike[kept[_FITTED.cosine_in_line_up * cosine_excess[kept] + lined_up >= tier.line_up]]


def _without_faint_failures(bounded: BoundedSearch, screened: Screened, tier: Tier) -> Screened:
    """Probe each recording that is only faintly alike, by the codes of the windows at a third and two thirds of it."""
    index = bounded.index
    is_kept = screened.cosines >= tier.track
    faint = screened.alike[~is_kept, None]
    window = (index.first_window[faint] + index.window_counts[faint] * np.array([1, 2]) // 3).ravel()
    cost = bounded.query.in_likely_keys(CascadeStep.CODED, index.targets, window).cost
    agreement = _agreement(index.z_scores(cost, bounded.chance, CascadeStep.CODED, window))
    is_kept[~is_kept] = (agreement[::2] + agreement[1::2]) / 2 >= tier.probe
    return screened._replace(alike=screened.alike[is_kept], cosines=screened.cosines[is_kept])


def _line_up(bounded: BoundedSearch, recordings: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Score some recordings, each in one key, by how well their coarse windows fit and how many lie on one line."""
    index = bounded.index
    coarse = index.windows[Level.COARSE]
    counts = np.minimum(index.window_counts[recordings], _MOST_LINED_UP)
    window, group = runs(index.first_window[recordings], counts)
    cost, midi_end = bounded.query.in_one_key(Level.COARSE, index.targets, window, key[group])
    agreement = np.bincount(group, _agreement(index.z_scores(cost, bounded.chance, Level.COARSE, window)), len(counts))
    lines = _lines(coarse.starts[window] + coarse.lengths[window], midi_end, counts, _FITTED.off_line)
    return agreement / counts + _FITTED.line * lines


def _agreement(z_scores: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(-z_scores, 0), _FITTED.most_agreement)


@kernel
def _lines(audio_end: np.ndarray, midi_end: np.ndarray, counts: np.ndarray, off_line: float) -> np.ndarray:
    """For each run of so many windows: those on one line, beyond the two that always are, over the root of all."""
    lines = np.empty(len(counts))
    low = 0
    for n, count in enumerate(counts):
        in_line = most_in_line(audio_end[low : low + count], midi_end[low : low + count], off_line)
        lines[n] = max(in_line - 2, 0) / np.sqrt(max(count - 2, 3))
        low += count
    return lines
