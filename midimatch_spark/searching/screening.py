"""The step before the cascade: a matrix product of descriptors says which windows are worth a DTW.

Most right pairs are alike as whole files. In an album, a mix or a medley only a part is, so each window of a recording
is also held against each section of a MIDI file.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw import dots
from midimatch_spark.dtw.dots import MIDDLE, PANEL, least_products, panels
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE
from midimatch_spark.jit import kernel
from midimatch_spark.searching.plan import Tier

WINDOW_VALUES = 64  # of a descriptor, between sections and a long recording's windows: most of the products
_MIDIS_AT_ONCE = 48  # which share one reading of the windows
_LENGTH = 170  # of a row in whole numbers, so that a product of two fits 16 bits however they were rounded


class Screened(NamedTuple):
    """For one MIDI file: the `windows` that enter the cascade, and the long recordings that are `alike` as a whole.

    Both are in rising order, and `cosines` are those of `alike`.
    """

    windows: np.ndarray
    alike: np.ndarray
    cosines: np.ndarray


class Screen:
    """The descriptors of a block of recordings, each as `Describer.describe` gave them."""

    def __init__(self, descriptors: Sequence[np.ndarray]) -> None:
        counts = np.array([len(rows) - 1 for rows in descriptors])
        self._long = np.flatnonzero(counts > 1)
        self._is_clip = np.repeat(counts == 1, counts)
        self._wholes = whole_files(descriptors)[self._long]
        self._clips = panels(_in_whole_numbers([rows for rows in descriptors if len(rows) == 2], DESCRIPTOR_SIZE))
        self._windows = panels(_in_whole_numbers([rows for rows in descriptors if len(rows) > 2], WINDOW_VALUES))

    def screen(self, descriptors: Sequence[np.ndarray], tier: Tier) -> Iterator[Screened]:
        """Say what passes a tier's cut-offs, for each of some MIDI files."""
        clips = np.flatnonzero(self._is_clip)
        others = np.flatnonzero(~self._is_clip)
        for first in range(0, len(descriptors), _MIDIS_AT_ONCE):
            some = descriptors[first : first + _MIDIS_AT_ONCE]
            passed = (np.zeros if tier.drops_pairs else np.ones)((len(some), len(self._is_clip)), bool)
            if tier.drops_pairs:
                _mark_passing(passed, some, self._clips, clips, tier.clip - tier.clip_margin * tier.spread)
                _mark_passing(passed, some, self._windows, others, tier.window)
            for windows, cosines in zip(passed, whole_files(some) @ self._wholes.T, strict=True):
                alike = np.flatnonzero(cosines >= tier.alike * tier.spread)
                yield Screened(np.flatnonzero(windows), self._long[alike], cosines[alike])


def _mark_passing(
    passed: np.ndarray, midis: Sequence[np.ndarray], windows: np.ndarray, numbers: np.ndarray, cut_off: float
) -> None:
    """`passed` is MIDI files by all windows. Mark those of some `windows` that are like any section of a file."""
    dots.KNOWN_ANSWER.check()
    negated = -_in_whole_numbers(midis, windows.shape[1])
    ends = np.cumsum([len(rows) - 1 for rows in midis])
    _mark(passed, negated, ends, windows, numbers, MIDDLE - round(cut_off * _LENGTH**2))


@kernel
def _mark(
    passed: np.ndarray, negated: np.ndarray, ends: np.ndarray, windows: np.ndarray, numbers: np.ndarray, worst: int
) -> None:
    """`windows` are `dots.panels`. Each MIDI file's sections, which are `negated`, stop at its place in `ends`."""
    misfits = np.empty((len(ends), PANEL), np.uint16)
    for panel in range(len(windows)):
        least_products(negated, ends, windows[panel], np.int64(MIDDLE), misfits)
        own = numbers[panel * PANEL : (panel + 1) * PANEL]
        for midi in range(len(ends)):
            best = np.uint16(misfits[midi, 0])
            for n in range(PANEL):
                best = min(best, misfits[midi, n])
            if best <= worst:
                for n in range(len(own)):
                    passed[midi, own[n]] = misfits[midi, n] <= worst


def _in_whole_numbers(descriptors: Sequence[np.ndarray], values: int) -> np.ndarray:
    """Give their `parts` at the `_LENGTH`, which moves a cosine by about 0.002."""
    return np.rint(_LENGTH * parts(descriptors, values)).astype(np.int16)


def whole_files(descriptors: Sequence[np.ndarray]) -> np.ndarray:
    """Give a row of unit length for each file."""
    return unit_rows(np.array([rows[0] for rows in descriptors], np.float32))


def parts(descriptors: Sequence[np.ndarray], values: int = DESCRIPTOR_SIZE) -> np.ndarray:
    """Give a row of unit length for each window or section of each file, from its first so many `values`."""
    rows = [np.zeros((0, values), np.int8), *(rows[1:, :values] for rows in descriptors)]
    return unit_rows(np.concatenate(rows, dtype=np.float32))
