"""Fit a *tail*: the share of wrong pairs that reach any log odds. One is 2 by knots, as in `Odds.tails`."""

import numpy as np

from midimatch_spark.reranking.odds import AMONG

ENOUGH_WRONG = 30_000  # wrong pairs, for a tail of their own
_TAIL_SHARES = np.array([3e-3, 1e-3, 3e-4, 1e-4])  # of the wrong pairs searched: where the tail is simply counted
_FEWEST_BEYOND = 80  # pairs beyond the last of those, from which the projection's slope is known to about 11%
_UNTRUSTED = 5  # the strongest wrong pairs, among which are covers and quotations under other titles


def is_measured_far(searched: int) -> bool:
    """Say whether so many wrong pairs are enough to project a tail from."""
    return searched * _TAIL_SHARES[-1] >= 0.75 * _FEWEST_BEYOND


def fit_tail(log_odds: np.ndarray, searched: int) -> np.ndarray:
    """Fit a tail to the strongest of `searched` wrong pairs.

    The last stretch is the exponential that fits all pairs beyond the last counted knot.
    """
    ranked = np.sort(log_odds)[::-1]
    ranks = np.minimum(
        np.maximum(_TAIL_SHARES * searched, _FEWEST_BEYOND + 20 * np.arange(len(_TAIL_SHARES))[::-1]), len(ranked)
    )
    ranks = ranks.astype(int)
    knots = ranked[ranks - 1] + 1e-3 * np.arange(len(ranks))
    # The likeliest mean excess, when of the strongest it is known only that they reach the next one.
    scale = np.minimum(ranked[: ranks[-1]], ranked[_UNTRUSTED]).sum() - ranks[-1] * knots[-1]
    scale = max(scale / (ranks[-1] - _UNTRUSTED), 0.1)
    logs = np.log(ranks / searched)
    furthest = knots[-1] + scale * np.log(ranks[-1])  # where one pair is expected
    return np.array([[knots[0] + logs[0], *knots, furthest], [0, *logs, -np.log(searched)]])


def follow_tail(log_odds: np.ndarray, searched: int, guide: np.ndarray) -> np.ndarray:
    """Make a tail that is counted as far as the pairs allow, and from there runs parallel to `guide`."""
    ranked = np.sort(log_odds)[::-1]
    knots, logs = guide.copy()
    ranks = np.minimum(np.rint(np.exp(logs) * searched).astype(int), len(ranked))
    for n in range(1, len(knots) - 1):
        if n == 1 or ranks[n] >= _FEWEST_BEYOND:
            knots[n:] += max(ranked[ranks[n] - 1], knots[n - 1] + 1e-3 if n > 1 else -np.inf) - knots[n]
    knots[0] = knots[1] + logs[1]
    return np.array([knots, logs])


def likelihood_bound() -> np.ndarray:
    """Give a tail that holds if the log odds are true: under 1 in r wrong pairs reach a likelihood ratio of r."""
    logs = -3.0 * np.arange(len(_TAIL_SHARES) + 2)
    return np.array([-logs - np.log(AMONG), logs])
