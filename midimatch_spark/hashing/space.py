"""What the search must know about a hasher's hashes. Nothing here needs the network, or torch."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.dtw.coded import Codebook
from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.media.weights import Weights

NO_HASHES = np.zeros(0, np.uint64)
DESCRIPTOR_SIZE = 128
CLIP_WINDOWS = 1.25  # a recording of up to this many windows is a clip, and is not cut


class Level(IntEnum):
    """How finely hashes divide time. What has a value for each level has them in this order."""

    FINE = 0
    COARSE = 1


class Hashed(NamedTuple):
    """One file, hashed.

    `profile` (recordings only) is windows by levels by reference groups, flattened: each window's typical cost for
    each hash. `features` is opaque to all but the hasher's own re-rank, which it spares decoding the file again.
    `embedding` spares it running a tower again, where the features do not hold that. `descriptors` is int8, with a
    row for the whole file and one for each section or window. The published hasher gives neither of the last two.
    """

    duration_s: float
    hashes: np.ndarray
    coarse: np.ndarray = NO_HASHES
    profile: np.ndarray = np.zeros(0, np.float32)
    features: bytes = b""
    descriptors: np.ndarray = np.zeros((0, DESCRIPTOR_SIZE), np.int8)
    embedding: bytes = b""

    def at(self, level: Level) -> np.ndarray:
        """Give the hashes of one level."""
        return self.hashes if level is Level.FINE else self.coarse


class Windows(NamedTuple):
    """Stretches of `hashes`, and the number of the recording that each belongs to."""

    hashes: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    owner: np.ndarray


@dataclass(frozen=True)
class HashSpace:
    """`window` is in hashes, `coarse_step` is hashes for each coarse one (0: there are none).

    `penalty` and `skip` hold a value for each `Level`. `reference` is a fixed set of hashes from training. Distances
    are measured against it, so that none depends on what else is in a store. They hold only for the search
    that measured them. `tuning` has that search's constants. The published hasher has neither.
    """

    bits: int
    keys: int
    window: int
    coarse_step: int
    gully: float
    penalty: tuple[int, ...]
    skip: tuple[int, ...]
    reference: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    tuning: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, weights: Weights) -> "HashSpace":
        """Read the space from a hasher's file."""
        return cls(**weights.about["space"], reference=weights.under("reference."))

    def save_in(self, weights: Weights) -> None:
        """Add it to a hasher's file."""
        weights.about["space"] = {name: value for name, value in asdict(self).items() if name != "reference"}
        weights.arrays.update({f"reference.{name}": array for name, array in self.reference.items()})

    @property
    def semitones(self) -> np.ndarray:
        """List the transposition of each key, with the written key first so that it wins ties."""
        return np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6][: self.keys])

    @cached_property
    def codebook(self) -> Codebook:
        """The typical coarse hashes."""
        return Codebook(self.reference["words"])

    def shift(self, semitones: np.ndarray) -> np.ndarray:
        """Give the bits by which a hash rotates to the left when its music moves up by `semitones`."""
        return semitones * (self.bits // 12)

    def in_all_keys(self, hashes: np.ndarray) -> np.ndarray:
        """Rotate hashes into every key: keys, in the order of `semitones`, by hashes."""
        return rotate(hashes[None], self.shift(self.semitones)[:, None], self.bits)

    def reference_recordings(self) -> list[Hashed]:
        """Give the reference's clips, of one window each, with their profiles."""
        columns = (self.reference[f"audio_{name}"] for name in ("hashes", "coarse", "profile"))
        return [Hashed(0, *row) for row in zip(*columns, strict=True)]

    def reference_midis(self) -> list[list[Hashed]]:
        """Give the reference's medleys, in the groups of a profile."""
        groups = zip(self.reference["midi_hashes"], self.reference["midi_coarse"], strict=True)
        return [[Hashed(0, *row) for row in zip(*group, strict=True)] for group in groups]

    def windows(self, recordings: Sequence[Hashed], level: Level) -> Windows:
        """Cut recordings into half-overlapping windows, the same ones at either level. A clip stays whole."""
        counts = np.array([len(recording.hashes) for recording in recordings])
        hop = self.window // 2
        step = self.coarse_step or 1
        each = window_counts(counts, self.window)
        owner = np.repeat(np.arange(len(counts)), each)
        number = np.arange(len(owner)) - np.repeat(np.cumsum(each) - each, each)
        last = number == each[owner] - 1
        starts = np.where(last & (number > 0), (counts[owner] - self.window) // step * step, number * hop)
        lengths = np.where(last, counts[owner] - starts, self.window)
        if level is Level.COARSE:
            starts = starts // step
            lengths = np.maximum((lengths + step // 2) // step, 1)
            counts = -(-counts // step)
        hashes = np.concatenate([recording.at(level) for recording in recordings])
        return Windows(hashes, starts + (np.cumsum(counts) - counts)[owner], lengths, owner)


def window_counts(hashes: np.ndarray, window: int) -> np.ndarray:
    """Count the half-overlapping windows of recordings that have so many hashes."""
    hops = np.rint((hashes - window) / (window // 2)).clip(1)
    return np.where(hashes <= CLIP_WINDOWS * window, 1, hops + 1).astype(int)


def descriptors_from(data: bytes | None) -> np.ndarray:
    """Read `Hashed.descriptors` from its `tobytes()`, as a store keeps it. Null gives none."""
    return np.frombuffer(data or b"", np.int8).reshape(-1, DESCRIPTOR_SIZE)
