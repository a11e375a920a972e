"""The published family of aligners: one DTW over features of the recording and of the synthesized MIDI file.

The family is that of *Optimizing DTW-based audio-to-MIDI alignment and matching*, widened to hold MusicNet's aligner.
The whole distance matrix is held, so these are for pairs of ordinary length.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from midimatch_spark.alignment.structure import Segment, rising
from midimatch_spark.dtw.dense import warping_path
from midimatch_spark.errors import InputError
from midimatch_spark.features import beats, cqt
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.settings import AlignSettings, Settings

MOST_CELLS = 400_000_000  # 1.6 GB of distances
# Whether a confidence includes the penalties, is divided by the path's length, and by the mean distance around it.
NORMALISATIONS = tuple(product((False, True), repeat=3))
_NORMS = {"l1": 1, "l2": 2, "max": np.inf}
_MEDIAN_ROWS = 256  # of the distances, which give nearly the median of them all at a fraction of the cost
# MusicNet's spectrogram is the low 50 bins of 2,048 samples every 512 at 44,100 Hz. Our rate is a quarter of that.
_LOW_BINS, _WINDOW, _HOP_LENGTH = 50, 512, 128
_FRAMES_TOGETHER, _ROWS_TOGETHER = 4096, 512  # these bound the memory of a transform, and of distances in float64


@dataclass
class Signal:
    """Samples, their beats if known, and the transforms that have been asked for so far."""

    samples: np.ndarray
    beats_s: np.ndarray | None = None
    transforms: dict[bool, np.ndarray] = field(default_factory=dict)

    def magnitudes(self, linear: bool) -> np.ndarray:
        """Compute a spectrum of frames by bins: MusicNet's spectrogram if `linear`, and else the CQT."""
        if linear not in self.transforms:
            self.transforms[linear] = _low_spectrogram(self.samples) if linear else cqt.published_cqt(self.samples)
        return self.transforms[linear]


class Warp(NamedTuple):
    """Times along the path, and its cost under each of the `NORMALISATIONS`. The last is the published one."""

    midi_s: np.ndarray
    audio_s: np.ndarray
    costs: np.ndarray


def warp(midi: Signal, audio: Signal, settings: AlignSettings) -> Warp:
    """Find the cheapest path between the synthesis and the recording. With `settings.beats`, both need `beats_s`."""
    (first, first_s), (second, second_s) = (_features(signal, settings) for signal in (midi, audio))
    if len(first) * len(second) > MOST_CELLS:
        raise InputError(
            f"too long for this aligner, which holds at most {MOST_CELLS:,} pairs of frames. Use the default."
        )
    distance = distances(first, second, settings.metric)
    penalty = settings.penalty * float(np.median(distance[:: len(distance) // _MEDIAN_ROWS + 1]))
    path = warping_path(distance, gully=settings.gully, penalty=penalty, band=settings.band, anchored=settings.anchored)
    plain = float(distance[path.rows, path.columns].sum())
    around = float(distance[path.rows[0] : path.rows[-1] + 1, path.columns[0] : path.columns[-1] + 1].mean()) + 1e-12
    costs = [
        (path.cost if penalties else plain) / (len(path.rows) if length else 1) / (around if mean else 1)
        for penalties, length, mean in NORMALISATIONS
    ]
    return Warp(first_s[path.rows], second_s[path.columns], np.array(costs))


def _low_spectrogram(samples: np.ndarray) -> np.ndarray:
    padded = np.pad(samples / (samples.std() + 1e-9), _WINDOW // 2)
    frames = sliding_window_view(padded, _WINDOW)[::_HOP_LENGTH]
    taper = np.hanning(_WINDOW).astype(np.float32)
    blocks = (frames[start : start + _FRAMES_TOGETHER] * taper for start in range(0, len(frames), _FRAMES_TOGETHER))
    return np.concatenate([np.abs(scipy.fft.rfft(block)[:, :_LOW_BINS]) for block in blocks])


def _features(signal: Signal, settings: AlignSettings) -> tuple[np.ndarray, np.ndarray]:
    linear = settings.feature == "spectrogram"
    frames, frame_s = signal.magnitudes(linear), _HOP_LENGTH / RATE if linear else cqt.FRAME_S
    times_s = np.arange(len(frames)) * frame_s
    if settings.feature == "chroma":
        frames = cqt.fold_octaves(frames)
    if settings.beats:
        assert signal.beats_s is not None
        frames, times_s = beats.per_beat(frames, signal.beats_s, frame_s), signal.beats_s
    if settings.log:
        frames = np.log1p(frames) if linear else cqt.decibels(frames)
    if settings.standardize:
        frames = (frames - frames.mean(axis=0)) / (frames.std(axis=0) + 1e-9)
    if settings.norm != "none":
        frames = frames / (np.linalg.norm(frames, _NORMS[settings.norm], axis=1, keepdims=True) + 1e-9)
    return frames.astype(np.float32), times_s


def distances(first: np.ndarray, second: np.ndarray, metric: str) -> np.ndarray:
    """Measure from each row of `first` to each of `second`, in float32. `metric` has SciPy's name for the distance."""
    if metric == "cosine":
        return distances(cqt.unit_rows(first), cqt.unit_rows(second), "sqeuclidean") / 2
    if metric == "cityblock":
        blocks = (first[start : start + _ROWS_TOGETHER] for start in range(0, len(first), _ROWS_TOGETHER))
        return np.concatenate([cdist(block, second, "cityblock").astype(np.float32) for block in blocks])
    # |a - b|² = |a|² - 2ab + |b|², in place: the matrix may be most of the memory.
    squares = first @ (-2 * second.T)
    squares += np.square(first).sum(axis=1)[:, None]
    squares += np.square(second).sum(axis=1)
    np.maximum(squares, 0, out=squares)
    return np.sqrt(squares, out=squares) if metric == "euclidean" else squares


def align_by_dtw(midi: Midi, notes: np.ndarray, samples: np.ndarray, settings: Settings) -> list[Segment]:
    """Align by one DTW, to one segment or none. `notes` are the MIDI file's, in the key of the `samples`."""
    score = Signal(synthesize(notes, midi.controls, soundfont=settings.rerank.soundfont))
    recording = Signal(samples)
    if settings.align.beats:
        score.beats_s = beats.fast_midi_beats(midi)
        recording.beats_s = beats.fast_audio_beats(beats.onset_envelope(samples), beats.bpm_of(score.beats_s))
    path = warp(score, recording, settings.align)
    # A MIDI frame that the path holds over several of the recording's gets their mean time.
    midi_s, groups = np.unique(path.midi_s, return_inverse=True)
    audio_s = rising(np.bincount(groups, path.audio_s) / np.bincount(groups))
    return [Segment(midi_s, audio_s)] if len(midi_s) > 1 else []
