import numpy as np
import pytest

from midimatch_spark.hashing.frames import in_key
from midimatch_spark.hashing.grid import EMBEDDING
from midimatch_spark.reranking.spectrum import spectral_measures


def frames(seed, count=160):
    return np.random.default_rng(seed).normal(0, 0.1, (count, 12 * EMBEDDING)).astype(np.float32)


def test_a_shared_loop_is_less_evidence_than_a_shared_tune_that_fits_as_well():
    loop, tune = np.tile(frames(0, 8), (20, 1)), frames(1)
    of_loop, of_tune = (spectral_measures(shared + frames(2), shared + frames(3)) for shared in (loop, tune))
    assert (of_loop > 0).all() and (of_loop < 0.5 * of_tune).all()


def test_only_the_channel_that_is_shared_speaks_for_a_pair_and_in_every_key_alike():
    audio, midi = frames(0), frames(1)
    midi[:, 3::EMBEDDING] = audio[:, 3::EMBEDDING]
    _, *channels = measures = spectral_measures(audio, midi)
    assert channels.pop(3) > 10 * np.abs(channels).max()
    assert spectral_measures(in_key(audio, 5), in_key(midi, 5)) == pytest.approx(measures, abs=1e-5)


def test_a_drone_gives_no_evidence():
    drone = np.ones((50, 12 * EMBEDDING), np.float32)
    assert not spectral_measures(drone, drone).any()
