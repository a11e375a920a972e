"""What every search shares: a block of recordings cut into windows, and z-scores against chance.

A z-score is in standard deviations from what chance gives that MIDI file and that window: 0 is a chance pair, and true
pairs are far below it. Chance is a linear fit, over the hasher's reference windows, of this MIDI file's cost on a
window's profile. So a z-score depends on the pair alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.space import Hashed, HashSpace, Level
from midimatch_spark.jit import kernel
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import SearchSettings

_MANY_WINDOWS = 0.5  # the best of n chance windows lies about this times sqrt(2 ln n) deviations low
_RIDGE = 0.05  # of the profiles' variance; the groups of a profile are nearly collinear


class Place(NamedTuple):
    """In hashes: a window of a recording of `audio_count`, whose match ends on the MIDI file's `midi_end`."""

    hash_distance: float
    semitones: int
    midi_end: int
    audio_start: int
    audio_length: int
    audio_count: int


class Nearest(NamedTuple):
    """The numbers of the nearest recordings, nearest first, and for each field of `Place` an array of their values."""

    recording: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: Sequence["Nearest"]) -> "Nearest":
        """Put several results end to end."""
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in Place._fields}
        return cls(np.concatenate([part.recording for part in parts]), columns)

    def take(self, chosen: np.ndarray) -> "Nearest":
        """Keep the recordings at some positions."""
        return Nearest(self.recording[chosen], {name: values[chosen] for name, values in self.columns.items()})

    def places(self) -> dict[int, Place]:
        """Give each recording's place, by its number."""
        return {
            number: Place(**{name: values[n].item() for name, values in self.columns.items()})
            for n, number in enumerate(self.recording.tolist())
        }


class Index(ABC):
    """A block of recordings, ready to be searched. Only `typical_costs` works before they have profiles.

    `owner` has the recording of each window. `allowance` is what a window's z-score is raised by, because the best of
    many windows lies low by chance.
    """

    cascade_from: int  # the windows in a store from which the cascade is used, unless the settings say otherwise
    cascade_keep: float  # and the share of chance pairs that it passes on

    def __init__(self, space: HashSpace, recordings: Sequence[Hashed]) -> None:
        self.space, self.recordings = space, recordings
        self.windows = {level: space.windows(recordings, level) for level in list(Level)[: 1 + bool(space.coarse_step)]}
        fine = self.windows[Level.FINE]
        self.owner, self.counts = fine.owner, np.array([len(recording.hashes) for recording in recordings])
        self.window_counts = np.bincount(self.owner)
        self.first_window = np.cumsum(self.window_counts) - self.window_counts
        self.allowance = _MANY_WINDOWS * np.sqrt(2 * np.log(self.window_counts))[self.owner]
        self._weight = np.sqrt(np.minimum(fine.lengths / space.window, 1))  # chance spreads further in a short window

    @classmethod
    def plan(cls, space: HashSpace, settings: SearchSettings, recordings: int, windows: int) -> SearchPlan:
        """Decide how hard to look, in a store of so many recordings and windows."""
        return SearchPlan(
            int(settings.top_k), cls.keep(settings, windows, cls.cascade_keep) if space.coarse_step else 1.0
        )

    @classmethod
    def keep(cls, settings: SearchSettings, windows: int, own: float) -> float:
        """Give the share of unrelated windows that reach the fine hashes: the settings', or else the hasher's `own`."""
        starts_at = cls.cascade_from if settings.cascade_from is None else settings.cascade_from
        return 1.0 if settings.exhaustive or windows < starts_at else settings.cascade_keep or own

    @staticmethod
    def window_estimate(space: HashSpace) -> tuple[int, int]:
        """Say how to count the windows that are searched: divide the hashes by the first number, less the second."""
        return space.window // 2, 1

    @cached_property
    def _profile(self) -> np.ndarray:
        """Levels by windows by reference groups."""
        profiles = np.concatenate([recording.profile for recording in self.recordings])
        return np.ascontiguousarray(profiles.reshape(len(self.owner), len(Level), -1).swapaxes(0, 1))

    def search(self, midis: Sequence[Hashed], chances: Sequence[np.ndarray], plan: SearchPlan) -> list[Nearest]:
        """Find the candidates of each of some MIDI files, given its `Searcher.chance`."""
        return [self.nearest(midi, chance, plan) for midi, chance in zip(midis, chances, strict=True)]

    @abstractmethod
    def nearest(self, midi: Hashed, chance: np.ndarray, plan: SearchPlan) -> Nearest:
        """Find one MIDI file's candidates, nearest first. Of two that tie, the earlier comes first."""

    @abstractmethod
    def costs(self, midi: Hashed) -> np.ndarray:
        """Give the cost for each hash in the best key, as levels by windows. Further rows are of the coarse level."""

    @abstractmethod
    def typical_costs(self) -> np.ndarray:
        """Give the mean cost for each hash against each group of medleys, as windows by levels by groups."""

    def chance(self, midi: Hashed) -> np.ndarray:
        """Fit chance, on the reference. For each row of `costs`, give the slopes, the intercept and the spread."""
        fits = []
        for row, cost in enumerate(self.costs(midi)):
            profile = self._profile[min(row, Level.COARSE)].astype(np.float64, order="F")
            centred = profile - profile.mean(axis=0)
            ridge = _RIDGE * np.square(centred).sum(axis=0).mean() + 1e-6
            slopes = np.linalg.solve(centred.T @ centred + ridge * np.eye(profile.shape[1]), centred.T @ cost)
            rest = cost - profile @ slopes
            # A file of a few seconds is skipped over in every window alike, and has next to no spread.
            fits.append([*slopes, rest.mean(), max(rest.std(), 0.01 * cost.mean(), 1e-3)])
        return np.round(fits, 6).ravel()

    def z_scores(self, cost: np.ndarray, chance: np.ndarray, row: int, chosen: np.ndarray) -> np.ndarray:
        """Measure the costs of the windows `chosen`, in one row of `costs`, against chance, if that is known."""
        if not len(chance):
            return cost
        profile = self._profile[min(row, Level.COARSE)]
        return _z_scores(cost, chance.reshape(-1, profile.shape[1] + 2)[row], profile, self._weight, chosen)

    def best_of(self, chosen: np.ndarray, distance: np.ndarray, count: int) -> np.ndarray:
        """Find the best window of each of the `count` nearest recordings, as positions in the rising `chosen`."""
        owner = self.owner[chosen]
        by_recording = _least_of_runs(distance, owner)
        furthest = np.partition(by_recording, count - 1)[count - 1] if len(by_recording) > count else np.inf
        near = np.flatnonzero(distance <= furthest)
        near = near[np.argsort(distance[near], kind="stable")]
        return near[np.sort(np.unique(owner[near], return_index=True)[1])[:count]]

    def found(self, window: np.ndarray, distance: np.ndarray, semitones: np.ndarray, midi_end: np.ndarray) -> Nearest:
        """Describe one window of each of some recordings."""
        fine, owner = self.windows[Level.FINE], self.owner[window]
        start = fine.starts[window] - fine.starts[self.first_window[owner]]
        columns = {"hash_distance": distance, "semitones": semitones, "midi_end": midi_end, "audio_start": start}
        return Nearest(owner, columns | {"audio_length": fine.lengths[window], "audio_count": self.counts[owner]})


@kernel
def _z_scores(
    cost: np.ndarray, fit: np.ndarray, profile: np.ndarray, weight: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """`fit` is one row of `Index.chance`."""
    z_scores = np.empty(len(chosen))
    for n, window in enumerate(chosen):
        by_profile = 0.0
        for group in range(profile.shape[1]):
            by_profile += fit[group] * profile[window, group]
        z_scores[n] = (cost[n] - (fit[-2] + by_profile)) / fit[-1] * weight[window]
    return z_scores


@kernel
def _least_of_runs(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The least value in each run of equal `group`."""
    least, count = np.empty(len(values)), 0
    for n in range(len(values)):
        starts_a_run = n == 0 or group[n] != group[n - 1]
        count += starts_a_run
        least[count - 1] = values[n] if starts_a_run else min(least[count - 1], values[n])
    return least[:count]
