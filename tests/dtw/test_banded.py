from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.dtw.banded import banded_path


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([1.0, 2.6, 4.0]))
def test_no_path_through_the_band_is_better(seed, rows, tempo):
    rng = np.random.default_rng(seed)
    gains, first = rng.normal(size=(rows, 3)), rng.integers(0, 6, rows).cumsum()

    def total(columns):
        slips = np.diff(columns - np.rint(tempo * np.arange(rows)))
        return gains[np.arange(rows), columns - first].sum() - 0.3 * np.abs(slips).sum()

    best = max(total(first + offsets) for offsets in product(range(3), repeat=rows))
    assert total(banded_path(gains, first, tempo, 0.3)) == pytest.approx(best, abs=1e-4)
