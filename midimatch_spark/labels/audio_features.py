"""What the labels take from a recording, frame by frame. Samples are made to look as an analysis does."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from midimatch_spark.features import cqt
from midimatch_spark.labels.frames import FRAME_S, spikes
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.recordings import Recording, duration_of

_SILENT_DB = -40.0  # below the loud parts of the recording
_TIMBRES = 12
_THREE_SECONDS = 65  # CQT frames
_CHROMA_POWER = 1.5  # gives the pitch classes of samples about the contrast that an analysis's have


class AudioFeatures(NamedTuple):
    """`chroma` is frames by 12, with a largest value of 1, and `timbre` is frames by 12 standard scores.

    `loudness` runs from -1 for silence to about 0 for the loud parts. `beats_s` is empty unless an analysis has beats.
    """

    chroma: np.ndarray
    timbre: np.ndarray
    loudness: np.ndarray
    onsets: np.ndarray
    beats_s: np.ndarray
    duration_s: float

    def chroma_bytes(self) -> np.ndarray:
        """Give the chroma from 0 to 255, as a lead sheet and an export keep it."""
        return np.rint(255 * self.chroma).astype(np.uint8)


def audio_features(recording: Recording) -> AudioFeatures:
    """Describe an analysis, or mono samples at `RATE`, every `FRAME_S`."""
    duration_s = duration_of(recording)
    times_s = np.arange(int(duration_s / FRAME_S) + 1) * FRAME_S
    segments = recording if isinstance(recording, Analysis) else _as_segments(recording)
    segment = (np.searchsorted(segments.starts_s, times_s + FRAME_S / 2, side="right") - 1).clip(0)
    loudness_db = segments.loudness_db[segment]
    loudness = ((loudness_db - np.quantile(loudness_db, 0.9)) / -_SILENT_DB).clip(-1, 0.25).astype(np.float32)
    timbre = np.zeros((len(segment), _TIMBRES)) if segments.textures is None else segments.textures[segment, :_TIMBRES]
    audible = loudness > -1
    timbre = ((timbre - timbre[audible].mean(axis=0)) / (timbre[audible].std(axis=0) + 1e-6)).clip(-4, 4)
    if isinstance(recording, Analysis):
        louder_db = np.diff(recording.loudness_db, prepend=recording.loudness_db[0])
        onsets = spikes(recording.starts_s, np.clip(0.6 + louder_db / 15, 0.2, 1), len(times_s))
    else:
        onsets = spikes(*_onsets(segments), len(times_s))
    chroma = (segments.pitches[segment] * audible[:, None]).astype(np.float32)
    return AudioFeatures(chroma, timbre.astype(np.float32), loudness, onsets, segments.beats_s, duration_s)


def _as_segments(samples: np.ndarray) -> Analysis:
    """Each CQT frame as a segment. Its texture is its cepstrum, and then its spectral flux."""
    magnitudes, duration_s = cqt.tuned_cqt([samples])
    levels = cqt.log_levels(magnitudes)
    chroma = cqt.fold_octaves(levels**2) ** _CHROMA_POWER
    loudness_db = 10 * np.log10(maximum_filter1d((magnitudes**2).sum(axis=1), 5) + 1e-12)
    cepstrum = scipy.fft.dct(cqt.decibels(magnitudes), axis=1)[:, :_TIMBRES]
    flux = np.maximum(np.diff(levels, axis=0, prepend=levels[:1]), 0).sum(axis=1)
    return Analysis(
        starts_s=(np.arange(len(levels)) - 0.5) * cqt.FRAME_S,
        pitches=chroma / (chroma.max(axis=1, keepdims=True) + 1e-9),
        loudness_db=loudness_db,
        beats_s=np.zeros(0),
        duration_s=duration_s,
        textures=np.column_stack([cepstrum, flux]),
    )


def _onsets(frames: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The times of the peaks of the flux, and their heights up to 1."""
    assert frames.textures is not None
    flux = frames.textures[:, _TIMBRES]
    is_peak = (flux == maximum_filter1d(flux, 3)) & (flux > cqt.moving_mean(flux, _THREE_SECONDS))
    return frames.starts_s[is_peak], (flux / (maximum_filter1d(flux, _THREE_SECONDS) + 1e-9))[is_peak]
