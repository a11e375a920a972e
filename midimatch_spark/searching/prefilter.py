"""Of the long recordings whose descriptors are like a MIDI file's, choose the few that are worth following.

Following a track through the fine hashes costs as much as screening a thousand. So cheaper *looks* come first, and each
adds what it sees to the descriptors' cosine. The first chooses a key from the signatures. The others compare the coarse
hashes in that key: of every fourth window, of every second, and of all.

A look counts the windows that lie on one line of steady tempo, beside how well they fit. Some right pairs fit no better
than chance in any one window, and show only so. The weights are of logistic regressions on songs that the descriptors
had not learned from.
"""

from collections.abc import Iterator

import numpy as np

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.space import Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching import keys
from midimatch_spark.searching.following import most_in_line, runs
from midimatch_spark.searching.plan import Tier
from midimatch_spark.searching.screening import Screened
from midimatch_spark.searching.steps import Query, StripedIndex

_FITTED = fitted("prefilter")
_STRIDES = (4, 2, 1)  # each look takes one window in so many
_MOST_WINDOWS = 48  # 12 minutes


def worth_following(
    index: StripedIndex, query: Query, chance: np.ndarray, screened: Screened, tier: Tier
) -> np.ndarray:
    """Give the numbers of the alike recordings that pass every look."""
    *_, (recordings, scores) = looks(index, query, chance, screened, tier)
    return recordings[scores >= tier.looks[-1]]


def looks(
    index: StripedIndex, query: Query, chance: np.ndarray, screened: Screened, tier: Tier
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the recordings that come to each look, and their scores in it."""
    recordings = screened.alike
    likeness = screened.cosines / tier.spread
    key, correlation = keys.best_keys(query.sections, index.track_signatures[recordings])
    scores = likeness + _FITTED.signature * correlation
    yield recordings, scores

    coarse = index.windows[Level.COARSE]
    for stride, least in zip(_STRIDES, tier.looks, strict=False):
        passed = scores >= least
        recordings, likeness, key = (values[passed] for values in (recordings, likeness, key))
        # The first window is often an introduction, which transcribers leave out.
        counts = -(-np.minimum(index.window_counts[recordings] - 1, _MOST_WINDOWS) // stride)
        window, group = runs(index.first_window[recordings] + 1, counts, stride)
        cost, midi_end = query.in_one_key(Level.COARSE, index.targets, window, key[group])
        gains = -index.z_scores(cost, chance, Level.COARSE, window)
        agreement = np.bincount(group, gains.clip(0, _FITTED.most_agreement), len(counts)) / counts
        best = np.maximum.reduceat(gains, np.cumsum(counts) - counts)
        lines = _lines(coarse.starts[window] + coarse.lengths[window], midi_end, counts, _FITTED.off_line)
        scores = (
            _FITTED.likeness * likeness + _FITTED.agreement * agreement + _FITTED.best * best + _FITTED.line * lines
        )
        yield recordings, scores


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
