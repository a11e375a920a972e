"""Measures of a path in which a pattern that goes round and round counts once.

Both sides are taken to the frequency domain, along time and round the pitch classes. A shuffle beat or a chord loop
puts its energy into a few bins, and any two songs that have it agree there. A tune spreads over many. So agreement in
a bin is weighed against how strong the bin is, much as the phase transform of Knapp and Carter does for time delays.
"""

import numpy as np
import scipy.fft

from midimatch_spark.hashing.descriptors import WAVES
from midimatch_spark.hashing.grid import EMBEDDING

# `significance` is the covariance over the spread that chance gives two series with these spectra. Each of the others
# is one channel's agreement once the strong bins are held down. Channels differ in how often chance makes them agree.
NAMES = ("significance", *(f"channel_{number}" for number in range(EMBEDDING)))
DIRECTIONS = np.ones(len(NAMES), int)  # as `evidence.DIRECTIONS`
# A frame times this real matrix, viewed as complex numbers, is waves by channels.
_TO_WAVES = np.kron(WAVES.T / 12**0.5, np.eye(EMBEDDING)).astype(np.complex64, order="C").view(np.float32)
_SHARES = np.array([1, 2, 2, 2, 2, 2, 1], np.float32) / 12  # a wave counts for its mirror too
_QUIET = 1e-9


def spectral_measures(audio: np.ndarray, midi: np.ndarray) -> np.ndarray:
    """Give a value for each of `NAMES`. Both sides are frames by values, in one key, and frame for frame."""
    own, other, by_channel = _powers(_spectrum(audio), _spectrum(midi))
    shares = _SHARES / len(own)
    strength = np.sqrt(own * other)
    significance = np.sum(np.tile(shares, len(own)) @ by_channel) / np.sqrt(np.sum(shares * strength**2) + _QUIET)
    weights = shares / ((own + other) / 2 + np.sum(shares * strength) + _QUIET)
    return np.array([significance, *weights.ravel() @ by_channel])


def _spectrum(frames: np.ndarray) -> np.ndarray:
    """Waves along time, by waves round the pitch classes, by channels. The mean over time is taken off."""
    waves = ((frames - frames.mean(axis=0)).astype(np.float32, copy=False) @ _TO_WAVES).view(np.complex64)
    by_time = scipy.fft.fft(waves, scipy.fft.next_fast_len(len(frames)), axis=0, norm="ortho", overwrite_x=True)
    return by_time.reshape(len(by_time), -1, EMBEDDING)


def _powers(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Either spectrum's power in each bin, and for each bin in turn their agreement in each channel."""
    mine, theirs = (side.view(np.float32).reshape(-1, 2 * EMBEDDING) for side in (first, second))
    own, other = (np.einsum("ij,ij->i", side, side).reshape(first.shape[:2]) for side in (mine, theirs))
    products = mine * theirs
    return own, other, products[:, ::2] + products[:, 1::2]
