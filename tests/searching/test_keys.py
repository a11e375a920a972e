import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.searching import keys


@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([0, 1, 33, 600]))
def test_a_window_takes_its_best_three_keys_as_far_as_they_are_near_the_first(seed, sections, windows):
    rng = np.random.default_rng(seed)
    original, signatures = rng.integers(-17, 18, (sections, 12, 48), np.int16), rng.integers(-17, 18, (50, 48), np.int8)
    window = rng.integers(50, size=windows)
    fits = (original.astype(int) @ signatures[window].T).max(axis=0).T
    ranked = np.sort(fits, axis=1)
    taken = (fits >= ranked[:, -3:-2]) & (fits >= ranked[:, -1:] - keys._MARGIN * keys._LENGTH**2)
    assert sorted(zip(*keys.likely_keys(original, signatures, window), strict=True)) == list(
        map(tuple, np.argwhere(taken))
    )
