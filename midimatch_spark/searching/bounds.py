"""One MIDI file's windows on their way down the cascade of DTWs, of which each is dearer than the one before.

The steps compare the codes of the coarse hashes, then the coarse hashes, and then the fine ones. Each gives a window a
z-score: how many standard deviations its cost lies from chance, so that lower is better. A window that beats a cheap
step's cut-off passes freely. One that does not gets a *lower bound* from that step, and its final score is the highest
of its bounds and its fine z-score.

So a score belongs to the pair alone, and yet a bound is often all that need be known of it: a window takes the next
step only while it could still be among the nearest. In a large store that is hardly any window with a bound. In a small
one, weak pairs get their chance.
"""

from copy import copy
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from midimatch_spark.searching.index import Nearest
from midimatch_spark.searching.steps import CascadeStep, Query, StripedIndex

ROUNDING = 1e-3  # more than that of a distance
_AHEAD = 0.2  # how far beyond the nearest so far windows are taken on at once, to save rounds


class BoundTuning(NamedTuple):
    """How the cheap steps' z-scores become lower bounds. Tuned so that few right pairs are held back."""

    slope: float
    coded_margin: float
    coarse_margin: float
    coded_power: float  # the codes let through this power of the share that the coarse hashes do
    handicap: float  # the share of its allowance that a window of a long recording carries, having several chances
    melody_slope: float  # by how much a lone melody's costs follow the reference's melodies more than its arrangements
    melody_widening: float  # a tune says little about the chords that coarse hashes hold, so more is let through

    def keep_for(self, chance: np.ndarray, keep: float) -> float:
        """Give the share to let through for the MIDI file that has this `Searcher.chance`."""
        arrangements, melodies = chance[:2]
        is_melody = melodies > arrangements + self.melody_slope
        return min(keep * self.melody_widening, max(keep, 0.5)) if is_melody else keep


class BoundedSearch:
    """The windows that have entered, in rising order, with what is known of each.

    `step` is the last one that a window took, and `key` and `end` are what that step found. `bound` is the least that
    the window's score can be, and is its score once it has taken the fine step.
    """

    def __init__(self, index: StripedIndex, query: Query, chance: np.ndarray, keep: float, tuning: BoundTuning) -> None:
        self.index = index
        self.query = query
        self.chance = chance
        self.tuning = tuning
        keep = tuning.keep_for(chance, keep)
        self._cut_offs = {
            CascadeStep.CODED: NormalDist().inv_cdf(keep**tuning.coded_power),
            CascadeStep.COARSE: NormalDist().inv_cdf(keep),
        }
        self._margins = {CascadeStep.CODED: tuning.coded_margin, CascadeStep.COARSE: tuning.coarse_margin}
        self.window, self.step, self.key, self.end = np.zeros((4, 0), np.int64)
        self.bound = np.zeros(0)

    def enter(self, window: np.ndarray) -> None:
        """Begin with some windows, in rising order. They take the cheapest step."""
        cost, self.key = self.query.in_likely_keys(CascadeStep.CODED, self.index.targets, window)
        z_scores = self.index.z_scores(cost, self.chance, CascadeStep.CODED, window)
        self.window = window
        self.step = np.full_like(self.key, CascadeStep.CODED)
        self.end = np.zeros_like(self.key)
        self.bound = self._lower_bounds(CascadeStep.CODED, z_scores, window)

    def of(self, chosen: np.ndarray) -> "BoundedSearch":
        """Make a search of only the windows at some positions."""
        part = copy(self)
        part.keep_only(chosen)
        return part

    def keep_only(self, chosen: np.ndarray) -> None:
        """Forget all windows but those at some positions."""
        self.window, self.step, self.key, self.end, self.bound = (column[chosen] for column in self._columns())

    def settle(self, limit: np.ndarray | float) -> None:
        """Take windows further until each has its score, or is known to lie beyond `limit`."""
        targets = self.index.targets
        if len(chosen := np.flatnonzero((self.bound <= limit) & (self.step == CascadeStep.CODED))):
            cost, self.key[chosen] = self.query.in_likely_keys(CascadeStep.COARSE, targets, self.window[chosen])
            z_scores = self.index.z_scores(cost, self.chance, CascadeStep.COARSE, window := self.window[chosen])
            self._record(chosen, CascadeStep.COARSE, self._lower_bounds(CascadeStep.COARSE, z_scores, window))
        if len(chosen := np.flatnonzero((self.bound <= limit) & (self.step == CascadeStep.COARSE))):
            cost, self.end[chosen] = self.query.finely(targets, self.window[chosen], self.key[chosen])
            z_scores = self.index.z_scores(cost, self.chance, CascadeStep.FINE, self.window[chosen])
            self._record(chosen, CascadeStep.FINE, z_scores)

    def nearest(self, count: int, furthest: float = np.inf) -> Nearest:
        """Settle windows until none that is still open could change the `count` nearest recordings up to `furthest`.

        A recording's distance is its best window's score, plus its allowance.
        """
        index = self.index
        limit = -np.inf
        while True:
            allowance = index.allowance[self.window]
            self.settle(min(limit, furthest + ROUNDING) - allowance)
            distance = np.round(self.bound + allowance, 4)
            self.keep_only(near := np.flatnonzero(distance <= furthest))
            distance = distance[near]
            best = index.best_of(self.window, distance, count)
            if (self.step[best] == CascadeStep.FINE).all():
                semitones = index.space.semitones[self.key[best]]
                return index.found(self.window[best], distance[best], semitones, self.end[best])
            limit = distance[best[-1]] + _AHEAD
            settled = np.flatnonzero(self.step == CascadeStep.FINE)
            best_settled = settled[index.best_of(self.window[settled], distance[settled], count)]
            if len(best_settled) == count:
                furthest = distance[best_settled[-1]]

    def _lower_bounds(self, step: CascadeStep, z_scores: np.ndarray, window: np.ndarray) -> np.ndarray:
        """A window that beats the step's cut-off gets no bound, so the next step always sees it."""
        z_scores = z_scores + self.tuning.handicap * self.index.allowance[window]
        passed = z_scores <= self._cut_offs[step]
        return np.where(passed, -np.inf, self.tuning.slope * z_scores - self._margins[step])

    def _record(self, chosen: np.ndarray, step: CascadeStep, bound: np.ndarray) -> None:
        self.step[chosen] = step
        self.bound[chosen] = np.maximum(self.bound[chosen], bound)

    def _columns(self) -> list[np.ndarray]:
        return [self.window, self.step, self.key, self.end, self.bound]
