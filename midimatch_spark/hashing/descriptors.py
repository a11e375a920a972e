"""Descriptors: one short vector for a file, and for each section of it, that no change of key alters.

The Fourier transform of an embedding along its pitch classes turns a change of key into a change of phase. The product
of one channel with the conjugate of another, some frames later, cancels that phase. Such products are summed over a
section, and a learnt projection keeps what two renderings of one song share, at whatever tempo.
"""

from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.grid import EMBEDDING
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE, window_counts
from midimatch_spark.media.weights import Weights

# The Fourier transform round the pitch classes. The five waves that mirror others are left out.
WAVES = np.exp(-2j * np.pi * np.outer(np.arange(7), np.arange(12)) / 12).astype(np.complex64)
_STEPS = 400  # for each unit, when stored as a byte. Few values of a unit vector of this size pass 0.32.
_SECTION = 3  # hops in a section of a MIDI file, so that one of them holds most of any window


class Source(IntEnum):
    """Which tower an embedding is from. Each has products of its own on average."""

    NOTES = 0
    AUDIO = 1
    ANALYSIS = 2


class Lags(NamedTuple):
    """How products are taken, in frames. `hop` is half a window. A later channel is averaged from edge to edge.

    The spans between the edges widen with the lag, so that another tempo changes little.
    """

    hop: int
    edges: tuple[int, ...]

    def products(self, embedding: np.ndarray, source: Source) -> np.ndarray:
        """Give rows of unit length: for the whole file, and then for each of its windows or sections."""
        sums = self._sums_by_hop(embedding)
        if source is Source.NOTES:
            spare = max(len(sums) - _SECTION, 0)
            starts = np.linspace(0, spare, -(-spare // _SECTION) + 1).round().astype(int)
            spans = [(start, start + _SECTION) for start in starts]
        else:
            count = int(window_counts(np.array([len(embedding)]), 2 * self.hop)[0])
            spans = [*((start, start + 2) for start in range(count - 1)), (count - 1, len(sums))]
        rows = np.array([sums[start:stop].sum(axis=0) for start, stop in [(0, len(sums)), *spans]])
        # The square root keeps one loop, played many times, from outweighing all else.
        return unit_rows(np.copysign(np.sqrt(np.abs(rows)), rows))

    def _sums_by_hop(self, embedding: np.ndarray) -> np.ndarray:
        hops = -(-len(embedding) // self.hop)
        frames = hops * self.hop
        by_class = embedding.reshape(-1, 12, EMBEDDING).swapaxes(0, 1).reshape(12, -1).astype(np.complex64)
        waves = np.zeros((len(WAVES), 1 + frames + self.edges[-1], EMBEDDING), np.complex64)
        waves[:, 1 : len(embedding) + 1] = (WAVES @ by_class).reshape(len(WAVES), -1, EMBEDDING)
        now = waves[:, 1 : frames + 1].reshape(len(WAVES), hops, self.hop, -1).conj().swapaxes(2, 3)
        running = np.cumsum(waves, axis=1)
        sums = []
        for near, far in pairwise(self.edges):
            later = running[:, far : far + frames] - running[:, near : near + frames]
            sums.append(now @ later.reshape(len(WAVES), hops, self.hop, -1) / np.float32(far - near))
        return np.ascontiguousarray(np.concatenate(sums, axis=-1).swapaxes(0, 1)).reshape(hops, -1).view(np.float32)


class Describer(NamedTuple):
    """`means` is sources by products. `projection` is products by `DESCRIPTOR_SIZE`, the most telling first."""

    lags: Lags
    means: np.ndarray
    projection: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Describer | None":
        """Read it from a hasher's file. One that was trained on few songs has none."""
        if "descriptor" not in weights.about:
            return None
        about = weights.about["descriptor"]
        arrays = weights.under("descriptor.")
        means, projection = (arrays[name].astype(np.float32) for name in ("means", "projection"))
        if projection.shape != (means.shape[1], DESCRIPTOR_SIZE):
            raise ValueError("the projection does not fit")
        return cls(Lags(about["hop"], tuple(about["edges"])), means, projection)

    def save_in(self, weights: Weights) -> None:
        """Add it to a hasher's file."""
        weights.about["descriptor"] = self.lags._asdict()
        weights.arrays["descriptor.means"] = self.means.astype(np.float32)
        weights.arrays["descriptor.projection"] = self.projection.astype(np.float16)

    def describe(self, embedding: np.ndarray, source: Source) -> np.ndarray:
        """Give int8 descriptors: of the whole file, and then of a MIDI file's sections or a recording's windows."""
        vectors = unit_rows((self.lags.products(embedding, source) - self.means[source]) @ self.projection)
        return np.rint(vectors * _STEPS).clip(-127, 127).astype(np.int8)
