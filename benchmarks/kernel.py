"""The DTW kernels on one core: against the published scalar method, and against the core's peak.

    python benchmarks/kernel.py

The peak is what the inner loop's instructions would allow if nothing else held it up, on a core that does two
vector loads, four vector operations and two byte shuffles in a cycle. To compile for AVX2 on a CPU that has more, set
NUMBA_CPU_NAME=znver3 and NUMBA_CPU_FEATURES=+avx2,+fma.
"""

import numpy as np
from baselines import CLIP_HASHES, MIDI_HASHES, cpu_s, published_pair_s
from numba import njit

from midimatch_spark import load_hasher
from midimatch_spark.dtw import coded, striped
from midimatch_spark.dtw.hamming import pack, scan
from midimatch_spark.dtw.lanes import COUNTS_BITS, LANES
from midimatch_spark.jit import cpu_has

HASHES = np.random.default_rng(0).integers(0, 1 << 48, 400_000, dtype=np.uint64)
# Cycles for 32 cells. Coded: 4 operations.
# Striped: 14 operations unpack the table, and 10 take the step.
# Lanes: for each of 6 half-vectors an xor, a shift, 2 ands, 2 shuffles and 2 sums, and then 10 operations to
# join the halves and take the step.
PEAK_CYCLES = {"coded": 1, "striped": (14 + 10) / 4, "lanes": (6 * 8 + 10) / 4}
if cpu_has(COUNTS_BITS):  # 8 operations count the bits of 32 cells, and the rest take the step
    PEAK_CYCLES |= {"striped": (8 + 6) / 4, "lanes": (8 + 3) / 4}


@njit
def _chain(count: int, value: int) -> int:
    for _ in range(count):
        value = value * value + 3  # 3 cycles and 1, and each waits for the last
    return value


def coded_rate(rows: int, length: int) -> float:
    codebook, starts = load_hasher().space.codebook, np.arange(0, len(HASHES) - length, length)
    table = coded.tabulate(HASHES[:rows], codebook, penalty=5, skip=20)
    jobs = codebook.encode(HASHES), starts, np.full(len(starts), length), starts % 12
    return table.stripes * LANES * length * len(starts) / cpu_s(lambda: coded.best(table, *jobs))


def striped_rate(rows: int, length: int) -> float:
    table, starts = striped.tabulate(HASHES[:rows], penalty=4, skip=20), np.arange(0, len(HASHES) - length, length)
    jobs = HASHES, starts, np.full(len(starts), length), starts % 12 * 4
    return table.stripes * LANES * length * len(starts) / cpu_s(lambda: striped.best(table, *jobs))


def lane_rate(rows: int, length: int, windows: int = 1024) -> float:
    packed = pack(HASHES, np.arange(windows) * length, np.full(windows, length), 48)
    return rows * windows * length / cpu_s(lambda: scan(HASHES[None, :rows], packed, penalty=4, skip=20, gully=0.9))


if __name__ == "__main__":
    scalar, clock = CLIP_HASHES * MIDI_HASHES / published_pair_s(), 4e8 / cpu_s(lambda: _chain(10**8, 5))
    print(f"published, 16 bits: {scalar / 1e9:.2f} G cells/s, at {clock / 1e9:.1f} GHz")
    for kernel, level, rate in (
        ("coded", "coarse", coded_rate(132, 20)),
        ("striped", "coarse", striped_rate(132, 20)),
        ("striped", "fine", striped_rate(1056, 160)),
        ("lanes", "fine", lane_rate(1056, 160)),
    ):
        peak = clock * LANES / PEAK_CYCLES[kernel]
        print(
            f"{kernel}, {level}: {rate / 1e9:.1f} G cells/s, {rate / scalar:.0f} times, {rate / peak:.0%} of the peak"
        )
