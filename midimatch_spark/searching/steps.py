"""The three DTWs of the cascade, between one MIDI file and some windows. Costs are in bits for each hash."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw import coded, striped
from midimatch_spark.hashing.space import Hashed, HashSpace, Level, Windows
from midimatch_spark.jit import kernel
from midimatch_spark.searching import keys


class Step(IntEnum):
    """From the dearest to the cheapest. The first two have the numbers of their `Level`."""

    FINE = 0
    COARSE = 1
    CODED = 2


class Costs(NamedTuple):
    """For each window, in the best of the keys that were tried. `key` is a position in `HashSpace.semitones`."""

    cost: np.ndarray
    key: np.ndarray


class Targets:
    """Windows, laid out for each step."""

    def __init__(self, space: HashSpace, windows: dict[Level, Windows]) -> None:
        self.space, self.windows = space, windows

    @cached_property
    def signatures(self) -> np.ndarray:
        return keys.signatures(self.windows[Level.COARSE])

    @cached_property
    def codes(self) -> np.ndarray:
        return self.space.codebook.encode(self.windows[Level.COARSE].hashes)


class Query:
    """A MIDI file, laid out for each step. Windows are turned back to its key, so that one table serves all keys."""

    def __init__(self, midi: Hashed, space: HashSpace) -> None:
        self.midi, self.space, self._back = midi, space, -space.semitones % 12
        self.sections = keys.section_signatures(midi.coarse, space.semitones)
        self._tables = {
            level: striped.tabulate(midi.at(level), penalty=space.penalty[level], skip=space.skip[level])
            for level in Level
        }

    @cached_property
    def _coded_table(self) -> coded.Table:
        penalty, skip = self.space.penalty[Level.COARSE], self.space.skip[Level.COARSE]
        return coded.tabulate(self.midi.coarse, self.space.codebook, penalty=penalty, skip=skip)

    def in_likely_keys(self, step: Step, targets: Targets, window: np.ndarray) -> Costs:
        """By the coarse hashes, or by their codes."""
        which, key = keys.likely_keys(self.sections, targets.signatures, window)
        windows, tried = targets.windows[Level.COARSE], window[which]
        starts, lengths = windows.starts[tried], windows.lengths[tried]
        if step is Step.CODED:
            total = coded.costs(self._coded_table, targets.codes, starts, lengths, self._back[key])
        else:
            shifts = self.space.shift(self._back)[key]
            total = striped.best(self._tables[Level.COARSE], windows.hashes, starts, lengths, shifts).cost
        best = _cheapest(which, total, len(window))
        return Costs(total[best] / lengths[best], key[best])

    def finely(self, targets: Targets, window: np.ndarray, key: np.ndarray) -> striped.Best:
        """By the fine hashes, each window in one key."""
        windows, shifts = targets.windows[Level.FINE], self.space.shift(self._back)[key]
        starts, lengths = windows.starts[window], windows.lengths[window]
        best = striped.best(self._tables[Level.FINE], windows.hashes, starts, lengths, shifts)
        return best._replace(cost=best.cost / lengths)


@kernel
def _cheapest(group: np.ndarray, cost: np.ndarray, groups: int) -> np.ndarray:
    """The position of each group's first lowest cost."""
    best = np.full(groups, -1)
    for n in range(len(group)):
        if best[group[n]] < 0 or cost[n] < cost[best[group[n]]]:
            best[group[n]] = n
    return best
