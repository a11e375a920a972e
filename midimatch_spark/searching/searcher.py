"""The way into the search: one object for a hasher's space and the user's settings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from midimatch_spark.hashing.space import Hashed, HashSpace
from midimatch_spark.searching.cascade import CascadeIndex
from midimatch_spark.searching.index import Index, Place
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import SearchSettings


class Searcher:
    """Searches with one kind of `Index`. To search: `index(recordings).search(midis, chances, plan)`."""

    def __init__(
        self, space: HashSpace, settings: SearchSettings | None = None, index: type[Index] = CascadeIndex
    ) -> None:
        self.settings = settings = settings or SearchSettings()
        penalty = space.penalty if settings.penalty is None else (settings.penalty, *space.penalty[1:])
        self.space = replace(space, penalty=penalty, gully=space.gully if settings.gully is None else settings.gully)
        self._kind = index

    def index(self, recordings: Sequence[Hashed]) -> Index:
        """Prepare a block of at least one recording for searching."""
        return self._kind(self.space, recordings)

    @property
    def window_estimate(self) -> tuple[int, int]:
        """Say how to count a recording's windows from its hashes: divide by the first number, less the second."""
        return self._kind.window_estimate(self.space)

    def plan(self, recordings: int = 1, windows: int = 1) -> SearchPlan:
        """Decide how hard to look in a store of this size. `windows` is summed from `window_estimate`."""
        return self._kind.plan(self.space, self.settings, recordings, windows)

    def plan_key(self, plan: SearchPlan) -> list[Any]:
        """List, as JSON values, all that the pairs which a search finds depend on.

        What was found under one key holds in a larger store with the same key: fewer pairs are strong there.
        """
        key = [plan.top_k, plan.keep, self.space.penalty[0], self.space.gully]
        return [*key, plan.tier.windows, self.settings.looks_deeper] if self.space.tuning else key

    @cached_property
    def _reference(self) -> CascadeIndex:
        return CascadeIndex(self.space, self.space.reference_recordings())

    def chance(self, midi: Hashed) -> np.ndarray:
        """Measure what chance gives this MIDI file, which distances count from. Empty with no reference."""
        return self._reference.chance(midi) if self.space.reference else np.zeros(0)

    def with_profiles(self, recordings: list[Hashed]) -> list[Hashed]:
        """Measure how close each window is to everything. Many recordings at once are quicker than one by one."""
        if not self.space.reference or not recordings:
            return recordings
        index = CascadeIndex(self.space, recordings)
        profiles = np.split(index.typical_costs().astype(np.float32), np.flatnonzero(np.diff(index.owner)) + 1)
        return [one._replace(profile=profile.ravel()) for one, profile in zip(recordings, profiles, strict=True)]

    def place(self, midi: Hashed, recording: Hashed) -> Place:
        """Find where one pair matches best, in any key and any window. The recording need not have a profile."""
        index = self.index(self.with_profiles([recording]))
        return index.nearest(midi, self.chance(midi), SearchPlan(1)).places()[0]
