"""What the fine alignment hears of a recording, every 12 ms. An analysis is made to look the same as samples do."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from midimatch_spark.features import cqt
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE

HOP_LENGTH = 128
FRAME_S = HOP_LENGTH / RATE
LAG = 3  # frames over which a rise is measured
LOW, MIDDLE, HIGH, PULSE = range(4)  # the columns of `Sound.strokes`

_HALF_SECOND, _TWO_SECONDS, _THREE_SECONDS = 43, 173, 257  # in frames
_STROKE_WINDOW = 256  # 23 ms: short enough to time a drum, and long enough to tell a kick from a snare
_BAND_EDGES = (1, 5, 48, 128)  # bins of 43 Hz: the kick lies under 200 Hz, and the cymbals over 2 kHz
_SEGMENT_BLUR, _BEAT_BLUR = 1.5, 2.0  # frames by which an analysis's times are uncertain


class Sound(NamedTuple):
    """`spectra` (of about unit length) and their `rises` are frames by bins, and `templates` is MIDI pitches by bins.

    `strokes` is frames by four: how sharply the low, middle and high bands rise, and how likely a beat is.
    `from_samples` is false for an analysis, whose spectra step from segment to segment and show no attack.
    """

    spectra: np.ndarray
    rises: np.ndarray
    templates: np.ndarray
    strokes: np.ndarray
    from_samples: bool = True


def sound_of(recording: np.ndarray | Analysis) -> Sound:
    """Describe an analysis, or mono samples at `RATE`, for the fine alignment."""
    return _of_analysis(recording) if isinstance(recording, Analysis) else _of_samples(recording)


def _of_samples(samples: np.ndarray) -> Sound:
    magnitudes = cqt.cqt(samples, hop_length=HOP_LENGTH, tuning=cqt.estimate_tuning(samples), longest_s=0.11)
    levels = cqt.log_levels(magnitudes, context=_THREE_SECONDS)
    padded = np.pad(levels, ((LAG, 0), (0, 0)))
    # Against the louder of a bin's neighbours, so that vibrato is no onset.
    before = np.maximum(padded[:-LAG], 0.8 * maximum_filter1d(padded[:-LAG], 3, axis=1))
    rises = np.maximum(levels - before, 0)
    rises /= _usual_peak(np.linalg.norm(rises, axis=1))[:, None]
    spectra = levels / np.sqrt(np.einsum("ij,ij->i", levels, levels) + 4)[:, None]  # silence stays short
    bands = _band_rises(samples)
    return Sound(spectra, rises, _harmonics(), np.column_stack([bands, bands.mean(axis=1)]))


def _usual_peak(strength: np.ndarray) -> np.ndarray:
    """The height of the peaks around each frame, by which quiet and loud passages are made alike."""
    return cqt.moving_mean(maximum_filter1d(strength, _HALF_SECOND), _TWO_SECONDS) + 0.3 * strength.mean() + 1e-6


def _band_rises(samples: np.ndarray) -> np.ndarray:
    """Frames by three bands: the spectral flux in a window far shorter than the CQT's."""
    frames = sliding_window_view(np.pad(samples, _STROKE_WINDOW // 2), _STROKE_WINDOW)[::HOP_LENGTH]
    window = np.hanning(_STROKE_WINDOW).astype(np.float32)
    rises = np.zeros((len(frames), 3), np.float32)
    floor = np.sqrt(np.dot(samples, samples) / len(samples)) * 0.3 + 1e-9
    for start in range(0, len(frames) - 2, 4096):
        levels = np.log1p(np.abs(scipy.fft.rfft(frames[start : start + 4096 + 2] * window)) / floor)
        flux = np.maximum(levels[2:] - levels[:-2], 0)[:, : _BAND_EDGES[-1]]
        rises[start + 1 : start + 1 + len(flux)] = np.add.reduceat(flux, _BAND_EDGES[:-1], axis=1)
    rises = np.maximum(rises - cqt.moving_mean(rises, _HALF_SECOND), 0)
    return np.column_stack([band / _usual_peak(band) for band in rises.T])


def _harmonics() -> np.ndarray:
    """MIDI pitches by CQT bins: eight partials that fall off gently."""
    distance = np.arange(cqt.BINS) + cqt.LOWEST - np.arange(128)[:, None]
    width = np.maximum(0.5, 110 / cqt.frequency(np.arange(cqt.BINS) + cqt.LOWEST))  # low filters are cut short
    peaks = [h**-0.6 * np.exp(-0.5 * ((distance - 12 * np.log2(h)) / width) ** 2) for h in range(1, 9)]
    return np.max(peaks, axis=0).astype(np.float32)


def _of_analysis(analysis: Analysis) -> Sound:
    """Each segment's pitch strengths last until the next, and its start is an onset of every band."""
    frames = int(analysis.duration_s / FRAME_S) + 1
    pitches = cqt.unit_rows(analysis.pitches.astype(np.float32))
    segment = np.searchsorted(analysis.starts_s, (np.arange(frames) + 0.5) * FRAME_S, side="right") - 1
    spectra = pitches[segment.clip(0)] * (segment >= 0)[:, None]

    def peaks(times_s: np.ndarray, heights: np.ndarray, blur: float) -> np.ndarray:
        spikes = np.zeros((frames, heights.shape[1]), np.float32)
        spikes[np.rint(times_s / FRAME_S).astype(int).clip(0, frames - 1)] = heights
        return gaussian_filter1d(spikes, blur, axis=0) * np.float32(blur * np.sqrt(2 * np.pi))

    # What is new in a segment was struck at its start. A note that is struck again shows only in what sounds.
    struck = np.maximum(np.diff(pitches, axis=0, prepend=0), 0) + 0.3 * pitches
    rises = peaks(analysis.starts_s + LAG // 2 * FRAME_S, struck, _SEGMENT_BLUR)
    louder_db = np.diff(analysis.loudness_db, prepend=analysis.loudness_db[0])
    onsets = peaks(analysis.starts_s, np.clip(0.6 + louder_db / 15, 0.2, 1)[:, None], _SEGMENT_BLUR)
    # The analyser may count twice as fast or as slow as the MIDI file does, so halfway between beats counts too.
    beats_s, halves_s = analysis.beats_s, (analysis.beats_s[1:] + analysis.beats_s[:-1]) / 2
    heights = np.concatenate([np.ones(len(beats_s)), np.full(len(halves_s), 0.5)])[:, None]
    pulse = peaks(np.concatenate([beats_s, halves_s]), heights, _BEAT_BLUR)
    templates = cqt.fold_octaves(_harmonics() ** 2) ** 0.5
    return Sound(spectra, rises, templates, np.hstack([onsets, onsets, onsets, pulse]), from_samples=False)
