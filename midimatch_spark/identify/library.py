"""Find a probe among recordings, in three ever finer steps.

1. The SIMD DTW, on every second hash of everything, in every key.
2. For the nearest: the hashes along straight lines, at every speed. That gives the place.
3. For the best few: the correlation of the spectrograms there. Hashes ignore timbre and performance by design, so
   only this step tells the recording itself from another one of the same piece.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from midimatch_spark.dtw.hamming import pack, rotate, scan_within
from midimatch_spark.features import cqt
from midimatch_spark.hashing.default import Frames
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.hashing.towers import CQT_FRAMES, HASH_S
from midimatch_spark.identify.probes import LONGEST, Probe
from midimatch_spark.jit import kernel

THRESHOLD = 0.5
_WINDOW, _OVERLAP = 512, LONGEST * 3 // 4  # in half-rate hashes
_PENALTY = 8
_PLACED, _VERIFIED = 48, 4
_SPEEDS = 1.015 ** np.array(sorted(range(-16, 17), key=abs))  # 0.79 to 1.27
_STEADY = 1.0  # how much of what never changes is taken off
_EVEN_ODDS, _STEEPNESS = 0.42, 25  # of the correlation, for a 10 s probe


class Hit(NamedTuple):
    """The query starts `offset_s` into the recording, lies `semitones` above it, and plays `speed` times as fast."""

    log_odds: float
    recording: int
    offset_s: float
    semitones: int
    speed: float

    @property
    def confidence(self) -> float:
        return float(expit(self.log_odds))


class Library:
    """`features` gives the stored features of some recordings, by number."""

    def __init__(
        self, space: HashSpace, hashes: Sequence[np.ndarray], features: Callable[[list[int]], list[bytes]]
    ) -> None:
        self._space, self._hashes, self._features = space, hashes, features
        halves = [sequence[::2] for sequence in hashes]
        counts = np.array(list(map(len, halves)))
        each = np.maximum(-(-(counts - _OVERLAP) // (_WINDOW - _OVERLAP)), 1)
        self._owner = np.repeat(np.arange(len(counts)), each)
        self._start = (np.arange(each.sum()) - np.repeat(np.cumsum(each) - each, each)) * (_WINDOW - _OVERLAP)
        starts = self._start + (np.cumsum(counts) - counts)[self._owner]
        lengths = np.minimum(counts[self._owner] - self._start, _WINDOW)
        self._packed = pack(np.concatenate(halves), starts, lengths, space.bits)

    def find(self, probe: Probe, *, keys: int = 12, verified: int = _VERIFIED) -> list[Hit]:
        """The likeliest recordings, best first."""
        space, placed = self._space, dict[int, tuple[float, int, int, float]]()
        best = scan_within(space.in_all_keys(probe.hashes[::2])[:keys], self._packed, penalty=_PENALTY)
        for window in np.argsort(best.cost, kind="stable")[: max(_PLACED, 2 * verified)]:
            recording, start, up = (
                int(self._owner[window]),
                2 * int(self._start[window]),
                space.semitones[best.query[window]],
            )
            query = rotate(probe.hashes, space.shift(up), space.bits)
            score, at, speed = _straight(query, np.array(self._hashes[recording][start : start + 2 * _WINDOW]), _SPEEDS)
            found = (score, start + at, int(-up if up != 6 else 6), speed)
            placed[recording] = max(placed.get(recording, found), found)
        chosen = sorted(placed, key=lambda recording: -placed[recording][0])[:verified]
        hits = [_verify(probe, n, data, *placed[n][1:]) for n, data in zip(chosen, self._features(chosen), strict=True)]
        return sorted(hits, key=lambda hit: -hit.log_odds)

    def identify(self, probes: Sequence[Probe]) -> Hit:
        return max((self.find(probe)[0] for probe in probes), key=lambda hit: hit.log_odds)


@kernel
def _bits_set(value: np.uint64) -> int:
    count = 0
    while value:  # LLVM turns this loop into one instruction
        value &= value - np.uint64(1)
        count += 1
    return count


@kernel
def _straight(query: np.ndarray, hashes: np.ndarray, speeds: np.ndarray) -> tuple[float, int, float]:
    """The best line: how far below chance its Hamming distances lie, its first hash, and its speed.

    A line may hang over either end by a quarter, and gains nothing there.
    """
    margin, size = len(query) // 4, len(hashes)
    gain = np.zeros((len(query), size + 3 * len(query)), np.float32)
    for i in range(len(query)):
        for j in range(size):
            gain[i, margin + j] = -_bits_set(query[i] ^ hashes[j])
    inner = gain[:, margin : margin + size]
    # Half of what a hash has in common with everything is chance. The other half tells one drone from another.
    for i in range(len(query)):
        inner[i] += 6 - 0.5 * inner[i].mean()
    best, total = (-np.inf, 0, 1.0), np.empty(size + margin, np.float32)
    for speed in speeds:
        total[:] = 0
        for i in range(len(query)):
            row = gain[i, int(i * speed + 0.5) :]
            for j in range(len(total)):
                total[j] += row[j]
        at = np.argmax(total[: max(size + 2 * margin - int(len(query) * speed), 1)])
        if total[at] > best[0]:
            best = (float(total[at]), at - margin, speed)
    return best


def _verify(probe: Probe, recording: int, features: bytes, start: int, semitones: int, speed: float) -> Hit:
    low = max(start - 3, 0)
    stored = Frames.from_bytes(features, low, start + int(len(probe.hashes) * speed) + 4).transposed(semitones).levels
    heard, stored = _peaks(probe.levels.astype(np.float32)), _peaks(stored)
    # Every pair of frames at once; each line through that matrix is then a sum.
    heard, stored = (
        cqt.unit_rows(heard - _STEADY * heard.mean(axis=0)),
        cqt.unit_rows(stored - _STEADY * stored.mean(axis=0)),
    )
    similarity = np.pad(stored @ heard.T, ((0, 0), (1, 1)))
    speeds = speed * (1 + np.arange(-8, 9)[:, None, None] * 0.003)
    middles = start + len(probe.hashes) / 2 * speed + np.arange(-8, 9)[:, None] / CQT_FRAMES
    starts = middles - len(probe.hashes) / 2 * speeds
    frames = np.rint((low + np.arange(len(stored)) - starts) / speeds * CQT_FRAMES).astype(int)
    sums = similarity[np.arange(len(stored)), frames.clip(-1, len(heard)) + 1].sum(axis=2)
    fits = sums / (len(heard) / CQT_FRAMES * speeds[..., 0])
    n, m = np.unravel_index(fits.argmax(), fits.shape)
    even_odds = min(_EVEN_ODDS * max(10 / (len(heard) * cqt.FRAME_S), 1) ** 0.35, 0.8)
    speed = float(speeds[n, 0, 0])
    offset_s = float(starts[n, m, 0]) * HASH_S - probe.start_s * speed
    return Hit(
        round(float(_STEEPNESS * (fits[n, m] - even_odds)), 3),
        recording,
        round(offset_s, 2),
        semitones,
        round(speed, 3),
    )


def _peaks(levels: np.ndarray) -> np.ndarray:
    """Less most of the spectrum's smooth shape, which noise and equalisers change."""
    return levels[:, 1:-1] - 0.45 * (levels[:, :-2] + levels[:, 2:]) - 0.1 * levels.mean(axis=1, keepdims=True)
