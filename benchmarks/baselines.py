"""The published search, and a way to time things. The other scripts import this."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

CLIP_HASHES, MIDI_HASHES = 186, 1218  # the published medians, in beats: a 30 s clip, and a MIDI file of 196 s


@njit
def _published_search(midi: np.ndarray, clips: np.ndarray, penalty: int, bits_set: np.ndarray) -> np.ndarray:
    """A table look-up for each distance between 16-bit hashes, then one cell at a time."""
    costs = np.empty(len(clips), np.int64)
    total = np.zeros((len(midi) + 1, clips.shape[1] + 1), np.int64)
    total[0, 1:] = 30000
    for n, clip in enumerate(clips):
        for i in range(len(midi)):
            for j in range(len(clip)):
                step = min(total[i, j], min(total[i, j + 1], total[i + 1, j]) + penalty)
                total[i + 1, j + 1] = bits_set[midi[i] ^ clip[j]] + step
        costs[n] = total[1:, -1].min()
    return costs


def published_pair_s() -> float:
    """Seconds for one pair in one key."""
    rng = np.random.default_rng(0)
    midi, clips = (rng.integers(0, 1 << 16, shape, dtype=np.uint16) for shape in (MIDI_HASHES, (400, CLIP_HASHES)))
    bits_set = np.bitwise_count(np.arange(1 << 16))
    return cpu_s(lambda: _published_search(midi, clips, 4, bits_set)) / len(clips)


def cpu_s(work: Callable[[], Any], repeats: int = 3) -> float:
    """The median processor time of `work`, once warm."""
    work()
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))
