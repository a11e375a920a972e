"""A crude singing voice. Soundfonts hold their pitch dead still, and singers never do."""

import numpy as np
from scipy.signal import lfilter

from midimatch_spark.features.cqt import frequency, moving_mean
from midimatch_spark.media.audio import RATE

_STEP = 64  # samples between control points
_VOWELS_HZ = np.array([[730, 1090, 2440], [530, 1840, 2480], [290, 2250, 2900], [520, 860, 2410], [330, 900, 2240]])


def sing(notes: np.ndarray, length: int, rng: np.random.Generator, *, as_written: bool = False) -> np.ndarray:
    """`length` samples of one line, with scoops, glides, vibrato, drift and consonants.

    The line is moved by octaves into a singer's range, unless it is sung `as_written`.
    """
    steps = length // _STEP + 2
    step_s = _STEP / RATE
    pitch = np.full(steps, np.nan)
    loudness = np.zeros(steps)
    hiss = np.zeros(steps)
    formants = np.tile(_VOWELS_HZ[0], (steps, 1)).astype(float)
    vibrato, vibrato_hz, sloppiness, tract = rng.uniform([0, 4.5, 0.03, 0.9], [0.7, 7, 0.25, 1.25])
    octave = 0 if as_written else 12 * round((rng.uniform(52, 70) - np.median(notes["pitch"])) / 12)
    for note in notes:
        start_s = max(note["start_s"] + rng.normal(0, 0.035), 0)
        span = slice(int(start_s / step_s), int((note["end_s"] + rng.uniform(-0.03, 0.1)) / step_s))
        time = np.arange(len(pitch[span])) * step_s
        if len(time) < 4 or note["end_s"] < 0.1:
            continue
        scoop = rng.normal(-2, 3) * sloppiness * np.exp(-time / rng.uniform(0.03, 0.12))
        fall = min(rng.normal(0, 4) * sloppiness, 0) * np.exp((time - time[-1]) / 0.06)
        wobble = vibrato * np.clip(time / 0.35 - 0.3, 0, 1) * np.sin(2 * np.pi * vibrato_hz * time + rng.uniform(0, 6))
        pitch[span] = note["pitch"] + octave + rng.normal(0, sloppiness) + scoop + fall + wobble
        voiced = time >= rng.choice([0, 0, 0.04, 0.08])
        loudness[span] = voiced * rng.uniform(0.5, 1) * np.exp(-time * rng.uniform(0, 1.2))
        hiss[span] = ~voiced * rng.uniform(0, 0.5)
        formants[span] = _VOWELS_HZ[rng.integers(len(_VOWELS_HZ))] * tract * rng.uniform(0.9, 1.1, 3)
    sung = np.flatnonzero(~np.isnan(pitch))
    if not len(sung):
        return np.zeros(length, np.float32)
    pitch = moving_mean(np.interp(np.arange(steps), sung, pitch[sung]), int(rng.integers(4, 16)))
    hertz = frequency(pitch + moving_mean(rng.normal(0, 4 * sloppiness, steps), 40))
    formants = moving_mean(formants, 12)
    loudness = moving_mean(loudness, 5)

    def by_sample(values: np.ndarray) -> np.ndarray:
        return np.repeat(values.astype(np.float32), _STEP)[:length]

    phase = (2 * np.pi * (np.cumsum(by_sample(hertz), dtype=np.float64) / RATE % 1)).astype(np.float32)
    samples = lfilter([1, -0.7], [1], rng.normal(size=length)) * (by_sample(hiss + 0.03 * loudness))
    slope = rng.uniform(0.6, 1.5)
    for harmonic in range(1, 21):
        partial_hz = harmonic * hertz
        resonance = 0.4 + (np.array([3, 3, 2]) / np.hypot(1, (partial_hz[:, None] - formants) / 70)).sum(axis=1)
        samples += by_sample(loudness * resonance / harmonic**slope * (partial_hz < 5000)) * np.sin(harmonic * phase)
    return samples.astype(np.float32)
