import numpy as np
import pytest

from midimatch_spark.searching.plan import Tier
from midimatch_spark.searching.screening import WINDOW_VALUES, Screen, parts


@pytest.mark.parametrize("cut_off", [-0.1, 0.2, 0.97])
def test_a_window_passes_if_its_cosine_with_some_section_reaches_the_cut_off(cut_off):
    rng = np.random.default_rng(0)
    midis = [rng.integers(-90, 90, (rng.integers(2, 9), 128), np.int8) for _ in range(50)]
    midis[0][1] = 40  # every value of this one is rounded the same way
    recordings = [rng.integers(-90, 90, (rng.choice([2, 2, 7]), 128), np.int8) for _ in range(200)]
    recordings += [midis[0][:2], -midis[0][:2], midis[1]]
    screened = Screen(recordings).screen(midis, Tier(track=0.5, window=cut_off, clip=cut_off))
    for midi, found in zip(midis, screened, strict=True):
        sizes = (128 if len(rows) == 2 else WINDOW_VALUES for rows in recordings)
        each = [parts([midi], size) @ parts([rows], size).T for rows, size in zip(recordings, sizes, strict=True)]
        cosines = np.hstack(each).max(axis=0)
        surely, perhaps = (set(np.flatnonzero(cosines > cut_off + slack)) for slack in (0.015, -0.015))
        assert surely <= set(found.windows) <= perhaps
