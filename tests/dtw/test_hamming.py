import math
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.dtw.hamming import pack, rotate, scan, scan_within


def plain(query, window, penalty, skip, gully):
    """The lowest cost, and the first row where it ends."""
    above, ends = [skip * j for j in range(len(window) + 1)], []
    for i, mine in enumerate(query):
        row = [0]
        for j, theirs in enumerate(window):
            row.append((mine ^ theirs).bit_count() + min(above[j], above[j + 1] + penalty, row[j] + penalty))
        first = 1 if i == len(query) - 1 else max(math.ceil(gully * len(window)), 1)
        ends += [(row[j] + skip * (len(window) - j), i) for j in range(first, len(window) + 1)]
        above = row
    return min(ends)


def packed(windows, bits, shifts=None):
    lengths = np.array([len(window) for window in windows])
    return pack(np.concatenate(windows), np.cumsum(lengths) - lengths, lengths, bits, shifts)


@given(
    seed=st.integers(0, 2**32),
    bits=st.sampled_from([16, 48]),
    rows=st.integers(1, 14),
    count=st.integers(1, 40),
    penalty=st.integers(0, 20),
    skip=st.integers(0, 40),
    gully=st.floats(0, 1),
)
def test_lanes_equal_the_plain_version_on_ragged_windows(seed, bits, rows, count, penalty, skip, gully):
    rng = np.random.default_rng(seed)
    queries = rng.integers(0, 1 << bits, (3, rows), dtype=np.uint64)
    windows = [rng.integers(0, 1 << bits, length, dtype=np.uint64) for length in rng.integers(1, 12, count)]
    shifts = rng.integers(-bits, bits, count)
    found = scan(queries, packed(windows, bits, shifts), penalty=penalty, skip=skip, gully=gully)
    for n, window in enumerate(windows):
        rotated = rotate(window, shifts[n], bits).tolist()
        each = [plain(query.tolist(), rotated, penalty, skip, gully) for query in queries]
        assert (found.cost[n], found.query[n], found.end[n]) == min((c, q, end) for q, (c, end) in enumerate(each))


@given(seed=st.integers(0, 2**32), rows=st.integers(1, 9), penalty=st.integers(0, 20))
def test_scan_within_equals_the_plain_version_with_the_roles_swapped(seed, rows, penalty):
    rng = np.random.default_rng(seed)
    query = rng.integers(0, 1 << 48, rows, dtype=np.uint64)
    windows = [rng.integers(0, 1 << 48, length, dtype=np.uint64) for length in rng.integers(1, 20, 5)]
    found = scan_within(query[None], packed(windows, 48), penalty=penalty)
    assert found.cost.tolist() == [plain(w.tolist(), query.tolist(), penalty, 10**6, 1)[0] for w in windows]


def test_cost_saturates_and_does_not_wrap():
    window = np.full(2000, (1 << 48) - 1, np.uint64)
    assert scan(np.zeros((1, 2100), np.uint64), packed([window], 48), penalty=9, skip=48).cost[0] == 65535


def test_excerpt_is_placed_past_row_65535():
    query = np.random.default_rng(0).integers(0, 1 << 48, (2, 70_000), dtype=np.uint64)
    found = scan(query, packed([query[1, 68_000:68_050]], 48), penalty=9, skip=20)
    assert (found.cost[0], found.query[0], found.end[0]) == (0, 1, 68_049)


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the CPU named here is an x86 one")
def test_a_cpu_without_vector_bit_counts_gives_the_same_results(tmp_path):
    program = (
        "import numpy as np; from midimatch_spark.dtw.hamming import pack, scan;"
        "h = np.random.default_rng(1).integers(0, 1 << 48, 4000, dtype=np.uint64);"
        "windows = pack(h, np.arange(70) * 40, np.arange(70) + 5, 48);"
        "print(np.array(scan(h[-398:].reshape(2, -1), windows, penalty=7, skip=22, gully=0.9)).tolist())"
    )
    oldest = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "NUMBA_CACHE_DIR": str(tmp_path)}
    outputs = [subprocess.check_output([sys.executable, "-c", program], env=os.environ | cpu) for cpu in ({}, oldest)]
    assert outputs[0] == outputs[1]
