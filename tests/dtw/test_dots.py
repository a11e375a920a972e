import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.dtw.dots import MIDDLE, PANEL, greatest_products, least_products, panels


@given(st.integers(0, 1000), st.integers(1, 300), st.integers(1, 70))
def test_each_groups_least_product_is_numpys(seed, columns, values):
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.integers(1, 5, 4))
    left, right = (rng.integers(-20, 21, (count, values)) for count in (ends[-1], columns))
    found = np.zeros((-(-columns // PANEL), len(ends), PANEL), np.uint16)
    for panel, out in zip(panels(right), found, strict=True):
        least_products(left.astype(np.int16), ends, panel, MIDDLE, out)
    expected = np.minimum.reduceat(left @ right.T, [0, *ends[:-1]]) + MIDDLE
    assert np.hstack(found)[:, :columns].tolist() == expected.tolist()


@given(st.integers(0, 1000), st.integers(1, 300), st.integers(1, 70))
def test_each_columns_greatest_product_is_numpys(seed, columns, values):
    rows, right = (np.random.default_rng(seed + count).integers(-20, 21, (count, values)) for count in (5, columns))
    assert greatest_products(rows, panels(right))[:columns].tolist() == (rows @ right.T).max(axis=0).tolist()
