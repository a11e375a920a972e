"""The published search: DTW on the Hamming distances of every window, in one key. A distance is bits for each hash."""

from functools import cached_property

import numpy as np

from midimatch_spark.dtw.hamming import Packed, pack, scan
from midimatch_spark.hashing.space import Hashed, Level
from midimatch_spark.searching.index import Index, Nearest
from midimatch_spark.searching.plan import SearchPlan


class LaneIndex(Index):
    """A block of recordings, scanned 32 windows at a time."""

    @cached_property
    def _packed(self) -> Packed:
        windows = self.windows[Level.FINE]
        return pack(windows.hashes, windows.starts, windows.lengths, self.space.bits)

    def nearest(self, midi: Hashed, chance: np.ndarray, plan: SearchPlan) -> Nearest:
        space = self.space
        best = scan(midi.hashes[None], self._packed, penalty=space.penalty[0], skip=space.skip[0], gully=space.gully)
        distance = np.round(best.cost / self.windows[Level.FINE].lengths, 4)
        window = self.best_of(np.arange(len(distance)), distance, plan.top_k)
        return self.found(window, distance[window], np.zeros(len(window), int), best.end[window])
