import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.dtw import striped
from midimatch_spark.dtw.hamming import rotate


def plain(query, window, penalty, skip):
    """The cost of the best path that ends on each row, from the one before the query to the one after it."""
    totals = np.zeros(len(query) + 2)
    for value in window:
        distances = np.pad(np.bitwise_count(query ^ value), 1, constant_values=max(skip - penalty, 0))
        before = np.concatenate([[np.inf, np.inf], totals])
        totals = distances + np.minimum(before[1:-1], np.minimum(before[2:], before[:-2]) + penalty)
    return totals


@pytest.mark.parametrize("counted", [False, True])
@given(st.integers(0, 1000), st.integers(1, 200), st.integers(0, 9), st.integers(0, 30), st.booleans())
def test_costs_and_ends_are_those_of_the_plain_recursion(counted, seed, rows, penalty, skip, overlapping):
    rng = np.random.default_rng(seed)
    query, hashes = (rng.integers(0, 1 << 48, size, dtype=np.uint64) for size in (rows, 90))
    jobs = hashes, rng.integers(0, 40, 5), rng.integers(1, 50, 5), rng.integers(0, 48, 5)
    if overlapping:  # as a recording's windows are, mostly in one key
        jobs = hashes, np.sort(rng.integers(0, 60, 9)), rng.integers(8, 20, 9), rng.choice([4, 4, 4, 8], 9)
    windows = [
        rotate(hashes[start : start + length], shift, 48) for start, length, shift in zip(*jobs[1:], strict=True)
    ]
    expected = np.array([plain(query, window, penalty, skip) for window in windows])
    best = striped.best(striped.tabulate(query, penalty=penalty, skip=skip, counted=counted), *jobs)
    assert best.cost.tolist() == expected.min(axis=1).tolist()
    assert best.end.tolist() == (expected.argmin(axis=1) - 1).clip(0, rows - 1).tolist()
