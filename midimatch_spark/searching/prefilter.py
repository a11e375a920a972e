"""Of the long recordings whose descriptors are like a MIDI file's, choose the few that are worth following.

Following a track through the fine hashes costs as much as screening a few thousand. So cheaper *looks* come first, and
each adds what it sees to the descriptors' cosine:

1. The signatures, which also choose a key, and how well the rhythms and the lengths agree.
2. The codes of every third window, in that key.
3. The codes of all windows.
4. Their coarse hashes.
5. Some of their fine hashes, in the key that the windows favour.

A look counts the windows that lie on one line of steady tempo, beside how well they fit. Some right pairs fit no better
than chance in any one window, and show only so. The weights are of logistic regressions on songs that the descriptors
had not learned from. Those of the last look predict the score that following would give.
"""

import numpy as np

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching import keys, rhythms
from midimatch_spark.searching.following import favoured_keys, lined_up
from midimatch_spark.searching.index import runs
from midimatch_spark.searching.plan import Tier
from midimatch_spark.searching.screening import Screened
from midimatch_spark.searching.steps import CascadeStep, Query, StripedIndex

_FITTED = fitted("prefilter")
_IN_ONE_KEY = ((CascadeStep.CODED, 3), (CascadeStep.CODED, 1), (CascadeStep.COARSE, 1))  # each of one window in so many
_MOST_WINDOWS = 48  # 12 minutes


def worth_following(
    index: StripedIndex, query: Query, chance: np.ndarray, screened: Screened, tier: Tier
) -> np.ndarray:
    """Give the numbers of the alike recordings that pass every look."""
    if not len(screened.alike):
        return screened.alike
    first, *middle, last = tier.looks
    signatures, of_rhythms = index.track_panels
    lengths = np.abs(np.log(index.counts[screened.alike] / len(query.midi.hashes), dtype=np.float32))
    likeness = screened.cosines / tier.spread + _between(lengths, _FITTED.lengths)
    likeness += _between(rhythms.agreement(query.midi.hashes, of_rhythms)[screened.alike], _FITTED.rhythm)
    scores = likeness + _FITTED.signature * keys.fit_in_best_key(query.sections, signatures)[screened.alike]
    passed = np.flatnonzero(scores >= first)
    recordings, likeness = screened.alike[passed], likeness[passed]
    key = keys.best_keys(query.sections, index.track_signatures.take(recordings, axis=0))

    for (step, stride), least in zip(_IN_ONE_KEY, middle, strict=True):
        scores = _FITTED.likeness * likeness + _in_one_key(index, query, chance, recordings, key, step, stride)
        passed = np.flatnonzero(scores >= least)
        recordings, likeness, key, scores = (values[passed] for values in (recordings, likeness, key, scores))
        if not len(recordings):
            return recordings
    return recordings[_FITTED.look_before * scores + _sparsely(index, query, chance, recordings) >= last]


def _between(values: np.ndarray, knots: list[list[float]]) -> np.ndarray:
    """`np.interp` for two knots, which is several times as fast."""
    (low, high), (at_low, at_high) = knots
    return at_low + (values.clip(low, high) - low) * ((at_high - at_low) / (high - low))


def _in_one_key(
    index: StripedIndex,
    query: Query,
    chance: np.ndarray,
    recordings: np.ndarray,
    key: np.ndarray,
    step: CascadeStep,
    stride: int,
) -> np.ndarray:
    # The first window is often an introduction, which transcribers leave out.
    counts = -(-np.minimum(index.window_counts[recordings] - 1, _MOST_WINDOWS) // stride)
    window, group = runs(index.first_window[recordings] + 1, counts, stride)
    cost, midi_end = query.in_one_key(step, index.targets, window, key[group])
    z_scores = index.z_scores(cost, chance, step, window)
    measures = np.empty((len(counts), 3))
    audio_end = index.window_ends[Level.COARSE][window]
    _measure(z_scores, audio_end, midi_end, counts, (0.0, _FITTED.most_agreement), _FITTED.off_line, measures)
    return _weighed(measures, _FITTED.coarse)


def _sparsely(index: StripedIndex, query: Query, chance: np.ndarray, recordings: np.ndarray) -> np.ndarray:
    counts = np.minimum(index.window_counts[recordings], _MOST_WINDOWS)
    window, group = runs(index.first_window[recordings], counts)
    key = favoured_keys(index, query, chance, window, group)
    cost, midi_end = query.sparsely(index.targets, window, key[group])
    z_scores = index.z_scores(cost, chance, CascadeStep.FINE, window)
    measures = np.empty((len(counts), 3))
    audio_end = index.window_ends[Level.FINE][window]
    _measure(z_scores, audio_end, midi_end, counts, (-np.inf, np.inf), _FITTED.sparse_off_line, measures)
    return _weighed(measures, _FITTED.sparse)


def _weighed(measures: np.ndarray, weights: list[float]) -> np.ndarray:
    """A product by BLAS would be rounded in a way that depends on the other rows."""
    return weights[0] * measures[:, 0] + weights[1] * measures[:, 1] + weights[2] * measures[:, 2]


@kernel
def _measure(
    z_scores: np.ndarray,
    audio_end: np.ndarray,
    midi_end: np.ndarray,
    counts: np.ndarray,
    limits: tuple[float, float],
    off_line: float,
    measures: np.ndarray,
) -> None:
    """For each run of so many windows: their mean gain over chance within `limits`, the best one's, and `lined_up`."""
    stop = np.int64(0)
    for run in range(len(counts)):
        start, stop = stop, stop + counts[run]
        total, best = 0.0, -np.inf
        for n in range(start, stop):
            total += min(max(-z_scores[n], limits[0]), limits[1])
            best = max(best, -z_scores[n])
        measures[run, 0], measures[run, 1] = total / counts[run], best
        measures[run, 2] = lined_up(audio_end, midi_end, start, stop, off_line)
