"""The three DTWs of the cascade, between one MIDI file and some windows. Costs are in bits for each hash.

A z-score is a cost in standard deviations from what chance gives that MIDI file and that window: 0 is a chance pair,
and true pairs are far below it. Chance is a linear fit, over the hasher's reference windows, of this MIDI file's cost
on a window's profile. So a z-score depends on the pair alone.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw import coded, striped
from midimatch_spark.dtw.dots import panels
from midimatch_spark.hashing.space import Hashed, HashSpace, Level, Windows
from midimatch_spark.jit import kernel
from midimatch_spark.searching import keys
from midimatch_spark.searching.index import Index, runs
from midimatch_spark.searching.rhythms import laid_out, rhythm_of

_MANY_WINDOWS = 0.5  # the best of n chance windows lies about this times sqrt(2 ln n) deviations low
_SPARSE = 4
_RIDGE = 0.05  # of the profiles' variance; the groups of a profile are nearly collinear
_medleys: dict[tuple[bytes, tuple[int, ...]], list[list["Query"]]] = {}  # of the last space that asked for them


class CascadeStep(IntEnum):
    """From the dearest to the cheapest. The first two have the numbers of their `Level`."""

    FINE = 0
    COARSE = 1
    CODED = 2


class KeyedCosts(NamedTuple):
    """For each window, in the best of the keys that were tried. `key` is a position in `HashSpace.semitones`."""

    cost: np.ndarray
    key: np.ndarray


class Targets:
    """Windows, laid out for each step."""

    def __init__(self, space: HashSpace, windows: dict[Level, Windows]) -> None:
        self.space = space
        self.windows = windows

    @cached_property
    def signatures(self) -> np.ndarray:
        """Each window's `keys.signatures`."""
        return keys.signatures(self.windows[Level.COARSE])

    @cached_property
    def codes(self) -> np.ndarray:
        """The code of each coarse hash."""
        return self.space.codebook.encode(self.windows[Level.COARSE].hashes)


class Query:
    """A MIDI file, laid out for each step. Windows are turned back to its key, so that one table serves all keys."""

    def __init__(self, midi: Hashed, space: HashSpace) -> None:
        self.midi = midi
        self.space = space
        self._back = -space.semitones % 12
        self.sections = keys.section_signatures(midi.coarse, space.semitones)

    @cached_property
    def _coarse_table(self) -> striped.Table:
        return self._table(Level.COARSE)

    @cached_property
    def _fine_table(self) -> striped.Table:
        return self._table(Level.FINE)

    def _table(self, level: Level) -> striped.Table:
        return striped.tabulate(self.midi.at(level), penalty=self.space.penalty[level], skip=self.space.skip[level])

    @cached_property
    def _coded_table(self) -> coded.Table:
        penalty = self.space.penalty[Level.COARSE]
        skip = self.space.skip[Level.COARSE]
        return coded.tabulate(self.midi.coarse, self.space.codebook, penalty=penalty, skip=skip)

    def in_likely_keys(self, step: CascadeStep, targets: Targets, window: np.ndarray) -> KeyedCosts:
        """Compare the coarse hashes or their codes, in the keys that each window's signature favours."""
        which, key = keys.likely_keys(self.sections, targets.signatures, window)
        cost = self.in_one_key(step, targets, window[which], key).cost
        best = np.full(len(window), -1)
        _find_cheapest(which, cost, best)
        return KeyedCosts(cost[best], key[best])

    def finely(self, targets: Targets, window: np.ndarray, key: np.ndarray) -> striped.Best:
        """Compare the fine hashes, each window in one key."""
        return self.in_one_key(CascadeStep.FINE, targets, window, key)

    def in_one_key(self, step: CascadeStep, targets: Targets, window: np.ndarray, key: np.ndarray) -> striped.Best:
        """Compare the hashes or the codes of one `CascadeStep`, each window in one key."""
        windows = targets.windows[Level(min(step, Level.COARSE))]
        starts = windows.starts[window]
        lengths = windows.lengths[window]
        if step == CascadeStep.CODED:
            best = coded.best(self._coded_table, targets.codes, starts, lengths, self._back[key])
        else:
            table = self._fine_table if step == CascadeStep.FINE else self._coarse_table
            best = striped.best(table, windows.hashes, starts, lengths, self.space.shift(self._back)[key])
        return best._replace(cost=best.cost / lengths)

    def sparsely(self, targets: Targets, window: np.ndarray, key: np.ndarray) -> striped.Best:
        """Compare as `finely` does, but only one fine hash in `_SPARSE` on either side."""
        fine = targets.windows[Level.FINE]
        lengths = -(-fine.lengths[window] // _SPARSE)
        sampled = fine.hashes[runs(fine.starts[window], lengths, _SPARSE)[0]]
        penalty = self.space.penalty[Level.COARSE]
        table = striped.tabulate(self.midi.hashes[::_SPARSE], penalty=penalty, skip=self.space.skip[Level.FINE])
        best = striped.best(table, sampled, np.cumsum(lengths) - lengths, lengths, self.space.shift(self._back)[key])
        return striped.Best(best.cost / lengths, best.end * _SPARSE)

    def in_every_key(self, targets: Targets, window: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compare the fine hashes in all 12 keys. Gives each window's lowest cost, with its key and its end."""
        by_key = [self.finely(targets, window, np.full_like(window, key)) for key in range(12)]
        costs, ends = (np.array(field) for field in zip(*by_key, strict=True))
        key = costs.argmin(axis=0)
        each = np.arange(len(window))
        return costs[key, each], key, ends[key, each]


class StripedIndex(Index):
    """A block of recordings whose costs are those of these DTWs. Only `typical_costs` works before they have profiles.

    `allowance` is what a window's z-score is raised by, because the best of many windows lies low by chance.
    """

    def __init__(self, space: HashSpace, recordings: Sequence[Hashed]) -> None:
        super().__init__(space, recordings)
        self.allowance = _MANY_WINDOWS * np.sqrt(2 * np.log(self.window_counts))[self.owner]
        # Chance spreads further in a short window.
        self._weight = np.sqrt(np.minimum(self.windows[Level.FINE].lengths / space.window, 1))

    @staticmethod
    def window_estimate(space: HashSpace) -> tuple[int, int]:
        return space.window, 0  # most windows of a long recording get no DTW

    @cached_property
    def targets(self) -> Targets:
        """The windows, laid out for each step."""
        return Targets(self.space, self.windows)

    @cached_property
    def track_signatures(self) -> np.ndarray:
        """Each recording's signature as a whole."""
        return keys.at_full_length(np.add.reduceat(self.targets.signatures, self.first_window, dtype=np.int64))

    @cached_property
    def rhythms(self) -> np.ndarray:
        """Each recording's `rhythm_of`."""
        return np.array([rhythm_of(recording.hashes) for recording in self.recordings])

    @cached_property
    def track_panels(self) -> tuple[np.ndarray, np.ndarray]:
        """The `track_signatures` and the `rhythms`, laid out for products."""
        return panels(self.track_signatures), laid_out(self.rhythms)

    @cached_property
    def window_ends(self) -> dict[Level, np.ndarray]:
        """Where each window stops, in its own recording's hashes."""
        first = self.first_window[self.owner]
        return {level: one.starts - one.starts[first] + one.lengths for level, one in self.windows.items()}

    @cached_property
    def _profile(self) -> np.ndarray:
        """Levels by windows by reference groups."""
        profiles = np.concatenate([recording.profile for recording in self.recordings])
        return np.ascontiguousarray(profiles.reshape(len(self.owner), len(Level), -1).swapaxes(0, 1))

    def chance(self, midi: Hashed) -> np.ndarray:
        """Fit chance, on the reference. For each `CascadeStep`, give the slopes, the intercept and the spread."""
        query = Query(midi, self.space)
        by_codes = query.in_likely_keys(CascadeStep.CODED, self.targets, np.arange(len(self.owner))).cost
        fits = []
        for row, cost in enumerate([*self._by_level(query), by_codes]):
            profile = self._profile[min(row, Level.COARSE)].astype(np.float64, order="F")
            centred = profile - profile.mean(axis=0)
            ridge = _RIDGE * np.square(centred).sum(axis=0).mean() + 1e-6
            slopes = np.linalg.solve(centred.T @ centred + ridge * np.eye(profile.shape[1]), centred.T @ cost)
            rest = cost - profile @ slopes
            # A file of a few seconds is skipped over in every window alike, and has next to no spread.
            fits.append([*slopes, rest.mean(), max(rest.std(), 0.01 * cost.mean(), 1e-3)])
        return np.round(fits, 6).ravel()

    def z_scores(self, cost: np.ndarray, chance: np.ndarray, row: int, chosen: np.ndarray) -> np.ndarray:
        """Measure the costs of the windows `chosen`, in the `CascadeStep` of that `row`, against chance."""
        profile = self._profile[min(row, Level.COARSE)]
        fit, z_scores = chance.reshape(-1, profile.shape[1] + 2)[row].copy(), cost.astype(np.float64)
        _against_chance(z_scores, fit, profile, self._weight, chosen)
        return z_scores

    def typical_costs(self) -> np.ndarray:
        """Give the mean cost for each hash against each group of medleys, as windows by levels by groups."""
        space = self.space
        name = space.reference["midi_hashes"].tobytes(), (*space.penalty, *space.skip)
        if name not in _medleys:
            _medleys.clear()
            _medleys[name] = [[Query(medley, space) for medley in group] for group in space.reference_midis()]
        return np.array([np.mean(list(map(self._by_level, group)), axis=0) for group in _medleys[name]]).T

    def _by_level(self, query: Query) -> np.ndarray:
        """Every window's cost at each `Level`."""
        everywhere = np.arange(len(self.owner))
        coarse, key = query.in_likely_keys(CascadeStep.COARSE, self.targets, everywhere)
        return np.array([query.finely(self.targets, everywhere, key).cost, coarse])


@kernel
def _against_chance(
    costs: np.ndarray, fit: np.ndarray, profile: np.ndarray, weight: np.ndarray, chosen: np.ndarray
) -> None:
    """Turn `costs` into z-scores. `fit` is one row of `StripedIndex.chance`."""
    for n in range(len(chosen)):
        by_profile = 0.0
        for group in range(profile.shape[1]):
            by_profile += fit[group] * profile[chosen[n], group]
        costs[n] = (costs[n] - (fit[-2] + by_profile)) / fit[-1] * weight[chosen[n]]


@kernel
def _find_cheapest(group: np.ndarray, cost: np.ndarray, best: np.ndarray) -> None:
    """Give `best`, which is all -1, the position of each group's first lowest cost."""
    for n in range(len(group)):
        if best[group[n]] < 0 or cost[n] < cost[best[group[n]]]:
            best[group[n]] = n
