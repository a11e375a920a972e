import numpy as np
import pytest

from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE


def sine(pitch, seconds=3):
    return np.sin(2 * np.pi * cqt.frequency(pitch) * np.arange(seconds * RATE) / RATE).astype(np.float32)


@pytest.mark.parametrize("pitch", [36, 55, 56, 79, 80, 107])
def test_a_sine_has_its_amplitude_in_its_own_bin(pitch):
    frame = cqt.cqt(0.5 * sine(pitch))[30]
    assert frame.argmax() == pitch - cqt.LOWEST
    assert frame.max() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("tuning", [-0.4, 0, 0.25])
def test_tuning_is_estimated(tuning):
    assert cqt.estimate_tuning(sine(60 + tuning) + sine(67 + tuning)) == pytest.approx(tuning, abs=0.03)


def test_a_long_stream_gives_the_transform_of_the_whole():
    samples = sine(60, 600) * np.abs(np.sin(np.arange(600 * RATE, dtype=np.float32) / 9000))
    streamed, duration_s = cqt.tuned_cqt(np.array_split(samples, 41))
    assert duration_s == 600
    np.testing.assert_allclose(streamed, cqt.cqt(samples)[: len(streamed)], atol=1e-3)
