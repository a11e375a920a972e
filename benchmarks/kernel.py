"""Cells per second of the lane kernel against the published scalar method, on one core.

    python benchmarks/kernel.py

To measure AVX2 on a CPU that has more, set NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+bmi2,+popcnt.
"""

import numpy as np
from baselines import CLIP_HASHES, MIDI_HASHES, cpu_s, published_pair_s

from midimatch_spark.dtw.hamming import pack, scan


def lane_rate(bits: int, windows: int = 1024, length: int = 160, rows: int = 1055) -> float:
    hashes = np.random.default_rng(0).integers(0, 1 << bits, windows * length, dtype=np.uint64)
    packed = pack(hashes, np.arange(windows) * length, np.full(windows, length), bits)
    queries = hashes[: 12 * rows].reshape(12, rows)
    return queries.size * len(hashes) / cpu_s(lambda: scan(queries, packed, penalty=4, skip=20, gully=0.9))


if __name__ == "__main__":
    scalar = CLIP_HASHES * MIDI_HASHES / published_pair_s()
    print(f"published, 16 bits: {scalar / 1e9:.2f} G cells/s")
    for width in (16, 32, 48, 60):
        rate = lane_rate(width)
        print(f"lanes, {width} bits: {rate / 1e9:.1f} G cells/s, {rate / scalar:.0f} times")
