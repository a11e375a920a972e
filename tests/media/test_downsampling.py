import numpy as np
import pytest
import soundfile
import soxr

from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE, read_audio, stream_audio
from midimatch_spark.media.downsampling import halved_mono, mono, quartered_mono


def noise(*shape):
    return np.random.default_rng(0).uniform(-0.5, 0.5, shape).astype(np.float32)


def halved(*blocks):
    return np.concatenate(list(halved_mono(blocks)))


@pytest.mark.parametrize("channels", [1, 2, 5])
def test_mono_is_the_mean(channels):
    block = noise(20_000, channels)
    np.testing.assert_allclose(mono(block), block.mean(axis=1), atol=1e-6)


@pytest.mark.parametrize(("cycles_per_sample", "gain"), [(0.01, 1), (0.125, 1), (0.375, 0), (0.48, 0)])
def test_halving_keeps_the_low_band_in_place_and_folds_nothing_into_it(cycles_per_sample, gain):
    wave = np.sin(2 * np.pi * cycles_per_sample * np.arange(5001)).astype(np.float32)
    result = halved(wave[:, None])
    assert len(result) == 2500
    np.testing.assert_allclose(result[10:-10], gain * wave[:-1:2][10:-10], atol=2e-6)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_halving_does_not_depend_on_where_the_stream_is_cut(channels):
    block = noise(9000, 1) + 0.1 * noise(9000, channels)
    np.testing.assert_array_equal(halved(*np.split(block, [1, 4, 4, 35, 2083, 8999])), halved(block))


def test_an_inverted_channel_is_turned_over_when_halving_too():
    samples = noise(9000, 1)
    np.testing.assert_allclose(halved(samples * np.float32([-0.5, 1.5])), halved(samples), atol=1e-6)


@pytest.mark.parametrize("at", [0, 3001, 4999])
@pytest.mark.parametrize("damage", [np.nan, np.inf])
def test_a_sample_that_is_no_number_is_silence_and_spoils_no_other(at, damage):
    clean = noise(9000, 1).repeat(2, axis=1)
    damaged = clean.copy()
    clean[at], damaged[at] = 0, damage
    np.testing.assert_array_equal(halved(damaged[:5000], damaged[5000:]), halved(clean))


@pytest.mark.parametrize("rate", [22050, 44100, 48000, 96000])
def test_the_spectrum_is_that_of_soxr_alone(tmp_path, rate):
    samples = noise(7 * rate, 2)
    soundfile.write(tmp_path / "a.wav", samples, rate, "FLOAT")
    plain = soxr.resample(samples.mean(axis=1), rate, RATE, quality="MQ")
    read = read_audio(tmp_path / "a.wav")
    assert len(read) == len(plain)
    np.testing.assert_allclose(cqt.cqt(read)[1:-1], cqt.cqt(plain)[1:-1], atol=1e-5)


@pytest.mark.parametrize(("hertz", "gain"), [(100, 1), (4590, 1), (6435, 0), (10_000, 0), (18_000, 0)])
def test_quartering_keeps_five_sixths_of_the_band_clean(hertz, gain):
    wave = np.sin(2 * np.pi * hertz / 44100 * np.arange(8000)).astype(np.float32)
    result = np.concatenate(list(quartered_mono(np.split(wave[:, None], [3333]))))
    np.testing.assert_allclose(result[30:-30], gain * wave[::4][30:-30], atol=1e-4)


@pytest.mark.parametrize("extra", range(4))
def test_rough_samples_are_as_many_and_give_nearly_the_same_spectrum(tmp_path, extra):
    soundfile.write(tmp_path / "a.wav", noise(7 * 44100 + extra, 2), 44100, "FLOAT")
    rough, exact = np.concatenate(list(stream_audio(tmp_path / "a.wav", rough=True))), read_audio(tmp_path / "a.wav")
    assert len(rough) == len(exact)
    assert 0 < np.abs(cqt.cqt(rough) - cqt.cqt(exact))[1:-1].max() < 1e-3 * cqt.cqt(exact).max()
