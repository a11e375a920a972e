"""What the search must know about a hasher's hashes. Nothing here needs the network, or torch."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw.hamming import Best, Packed, pack, rotate, scan
from midimatch_spark.media.weights import Weights

NO_HASHES = np.zeros(0, np.uint64)
FINE, COARSE = 0, 1


class Hashed(NamedTuple):
    """One file, hashed.

    `profile` (recordings only) is windows by levels by reference groups: each window's typical cost for each hash.
    `features` is whatever the hasher's re-rank needs, so that no file is decoded twice.
    """

    duration_s: float
    hashes: np.ndarray
    coarse: np.ndarray = NO_HASHES
    profile: np.ndarray = np.zeros(0, np.float32)
    features: bytes = b""


class Windows(NamedTuple):
    """Stretches of `hashes`, and the recording that each belongs to."""

    hashes: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    owner: np.ndarray


@dataclass(frozen=True)
class HashSpace:
    """`window` is in hashes, `coarse_step` is hashes for each coarse one (0: there are none).

    `penalty` and `skip` hold a value for the fine and for the coarse level. `reference` is a fixed set of hashes from
    training. Distances are measured against it, so that none depends on what else is in a store.
    """

    bits: int
    keys: int
    window: int
    coarse_step: int
    gully: float
    penalty: tuple[int, ...]
    skip: tuple[int, ...]
    reference: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, weights: Weights) -> "HashSpace":
        return cls(**weights.about["space"], reference=weights.under("reference."))

    @property
    def semitones(self) -> np.ndarray:
        """The transposition of each key, with the written key first so that it wins ties."""
        return np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6][: self.keys])

    def shift(self, semitones: np.ndarray) -> np.ndarray:
        return semitones * (self.bits // 12)

    def in_all_keys(self, hashes: np.ndarray) -> np.ndarray:
        return rotate(hashes[None], self.shift(self.semitones)[:, None], self.bits)

    def windows(self, sequences: list[np.ndarray], counts: np.ndarray, level: int = FINE) -> Windows:
        """Cut recordings of `counts` fine hashes into half-overlapping windows. A clip stays whole."""
        hop, step = self.window // 2, self.coarse_step or 1
        each = np.where(counts <= 1.25 * self.window, 1, np.rint((counts - self.window) / hop).clip(1) + 1).astype(int)
        owner = np.repeat(np.arange(len(counts)), each)
        number = np.arange(len(owner)) - np.repeat(np.cumsum(each) - each, each)
        last = number == each[owner] - 1
        starts = np.where(last & (number > 0), (counts[owner] - self.window) // step * step, number * hop)
        lengths = np.where(last, counts[owner] - starts, self.window)
        if level == COARSE:
            starts, lengths, counts = starts // step, np.maximum((lengths + step // 2) // step, 1), -(-counts // step)
        return Windows(np.concatenate(sequences), starts + (np.cumsum(counts) - counts)[owner], lengths, owner)

    def pack(self, windows: Windows) -> Packed:
        return pack(windows.hashes, windows.starts, windows.lengths, self.bits)

    def scan(self, queries: np.ndarray, packed: Packed, level: int = FINE) -> Best:
        gully = self.gully if level == FINE else 1.0
        return scan(queries, packed, penalty=self.penalty[level], skip=self.skip[level], gully=gully)

    def with_profiles(self, recordings: list[Hashed]) -> list[Hashed]:
        """Measure how close each window is to everything. Many recordings at once fill the lanes."""
        if not self.reference or not recordings:
            return recordings
        counts, levels = np.array([len(recording.hashes) for recording in recordings]), []
        for level, name in ((FINE, "hashes"), (COARSE, "coarse")):
            windows = self.windows([getattr(recording, name) for recording in recordings], counts, level)
            packed, groups = self.pack(windows), self.reference[f"midi_{name}"]
            costs = np.array([[self.scan(query[None], packed, level).cost for query in group] for group in groups])
            levels.append(costs.mean(axis=1).T / windows.lengths[:, None])
        profiles = np.split(np.stack(levels, axis=1).astype(np.float32), np.flatnonzero(np.diff(windows.owner)) + 1)
        return [one._replace(profile=profile.ravel()) for one, profile in zip(recordings, profiles, strict=True)]
