"""The constant-Q transform, as decimation and a few matrix products.

Frame `n` is centred on sample `n * hop_length`. Bin 0 is the MIDI pitch `lowest`. Tuning is in semitones.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import scipy.fft
import soxr

from midimatch_spark.media.audio import RATE

HOP_LENGTH = 512
FRAME_S = HOP_LENGTH / RATE
LOWEST, BINS, PUBLISHED_BINS = 36, 72, 48
_DECIMATION = 4
_SECTION = 4096 * HOP_LENGTH  # a little over three minutes
_MARGIN = 16 * HOP_LENGTH
_TUNING_WINDOW = np.hanning(2048).astype(np.float32)


def frequency(pitch: np.ndarray | float) -> np.ndarray:
    """Give the frequency of MIDI pitches, in Hz."""
    return 440 * 2 ** ((np.asarray(pitch) - 69) / 12)


def cqt(
    samples: np.ndarray,
    *,
    rate: int = RATE,
    hop_length: int = HOP_LENGTH,
    lowest: float = LOWEST,
    bins: int = BINS,
    bins_per_semitone: int = 1,
    tuning: float = 0.0,
    cycles: float = 24.0,
    longest_s: float = 1.0,
) -> np.ndarray:
    """Compute the magnitudes, frames by bins. Each filter spans `cycles` periods, or `longest_s` if that is less.

    `hop_length` is a multiple of 16. A sine's magnitude is its amplitude, at any pitch.
    """
    magnitudes = np.empty((len(samples) // hop_length + 1, bins), np.float32)
    bands = _filters(rate, lowest + round(tuning * 20) / 20, bins, bins_per_semitone, cycles, longest_s)
    for band, (columns, filters) in enumerate(bands):
        if band:
            samples = soxr.resample(samples, _DECIMATION, 1, quality="LQ")
        hop, length = hop_length // _DECIMATION**band, len(filters)
        padded = np.concatenate([np.zeros(length // 2, samples.dtype), samples, np.zeros(length + hop, samples.dtype)])
        frames = _frames(padded, length, hop)[: len(magnitudes)]
        for start in range(0, len(frames), 2048):
            some = frames[start : start + 2048]
            product = (some if hop >= length else some.copy()) @ filters  # BLAS takes no rows that overlap
            magnitudes[start : start + 2048, columns] = np.abs(product.view(np.complex64))
    return magnitudes


def _frames(samples: np.ndarray, length: int, hop: int) -> np.ndarray:
    """A view of contiguous samples: `length` of them, from every `hop`."""
    shape = (len(samples) - length) // hop + 1, length
    return np.ndarray(shape, samples.dtype, samples, strides=(hop * samples.itemsize, samples.itemsize))


@lru_cache(maxsize=64)
def _filters(
    rate: int, lowest: float, bins: int, bins_per_semitone: int, cycles: float, longest_s: float
) -> list[tuple[slice, np.ndarray]]:
    """For the full rate, a quarter and a sixteenth of it: the bins computed there, and their filters."""
    hertz = frequency(lowest + np.arange(bins) / bins_per_semitone)
    band_of_bin = np.clip(np.log(0.3 * rate / hertz) // np.log(_DECIMATION), 0, 2)
    bands = []
    for band in range(3):
        columns = slice(np.count_nonzero(band_of_bin > band), np.count_nonzero(band_of_bin >= band))
        band_rate = rate / _DECIMATION**band
        lengths = np.minimum(cycles / hertz[columns], longest_s) * band_rate
        half = int(lengths.max(initial=2)) // 2 + 1
        time = np.arange(-half, half)[:, None]
        windows = np.cos(np.pi * np.clip(time / lengths, -0.5, 0.5)) ** 2
        filters = 2 * windows / windows.sum(axis=0) * np.exp(2j * np.pi * time * hertz[columns] / band_rate)
        bands.append((columns, np.ascontiguousarray(filters, np.complex64).view(np.float32)))
    return bands


def estimate_tuning(samples: np.ndarray) -> float:
    """Estimate how far the spectral peaks lie from equal temperament at 440 Hz: -0.5 to 0.5 semitones."""
    size, first_bin = len(_TUNING_WINDOW), 24
    if len(samples) < size:
        return 0.0
    starts = np.linspace(0, len(samples) - size, min(48 + len(samples) // (4 * RATE), 400)).astype(int)
    frames = _frames(np.ascontiguousarray(samples), size, 1)[starts] * _TUNING_WINDOW
    levels = np.log(np.abs(scipy.fft.rfft(frames)[:, first_bin:400]) + 1e-9)
    inner = levels[:, 1:-1]
    heights = inner - inner.max(axis=1, keepdims=True)
    peaks = np.flatnonzero((inner > levels[:, :-2]) & (inner > levels[:, 2:]) & (heights > -3))
    rows, columns = np.divmod(peaks, inner.shape[1])
    below, level, above = levels[rows, columns + np.arange(3)[:, None]]
    position = columns + first_bin + 1 + 0.5 * (below - above) / (below - 2 * level + above)
    pitch = 12 * np.log2(position * RATE / size / 440)
    angles = (2 * np.pi * (pitch - np.rint(pitch))).astype(np.float32)
    weights = np.exp(heights.take(peaks))
    return math.atan2(weights @ np.sin(angles), weights @ np.cos(angles)) / (2 * np.pi)


def tuned_cqt(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, float]:
    """Compute the default CQT of a stream, and its duration. Each section of a long recording has its own tuning."""
    pieces, total, tuning = [], 0, None
    for section, lead, length in _sections(blocks):
        estimate = estimate_tuning(section)
        # Near a quarter tone the estimate may land on either side, and the key must not change with it.
        flipped = tuning is not None and abs(estimate - tuning) > 0.75 and abs(estimate) > 0.35
        tuning = estimate - np.sign(estimate) if flipped else estimate
        pieces.append(cqt(section, tuning=tuning)[lead // HOP_LENGTH :][: -(-length // HOP_LENGTH)])
        total += length
    return np.concatenate(pieces), total / RATE


def _sections(blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, int, int]]:
    """(samples with margins, length of the first margin, length without margins). The last is never short."""
    held, count, lead = [], 0, 0
    for block in blocks:
        held.append(block)
        count += len(block)
        while count >= lead + 2 * _SECTION:
            samples = np.concatenate(held) if len(held) > 1 else held[0]
            yield samples[: lead + _SECTION + _MARGIN], lead, _SECTION
            held, lead = [samples[lead + _SECTION - _MARGIN :]], _MARGIN
            count = len(held[0])
    yield np.concatenate(held), lead, count - lead


def log_levels(magnitudes: np.ndarray, *, context: int = 65, lift: float = 2) -> np.ndarray:
    """Take log magnitudes against the level of the `context` frames around, so that gain and fades do not show.

    A higher `lift` brings out fainter partials.
    """
    level = moving_mean(magnitudes.mean(axis=1), context)
    gain = lift / (level + 0.02 * level.mean() + 1e-12)
    return np.log(1 + magnitudes * gain[:, None])  # `log1p` is vectorised on few CPUs


def moving_mean(values: np.ndarray, length: int) -> np.ndarray:
    """Average `length` values around each, along the first axis, with the edges repeated."""
    sums = np.cumsum(_with_edges(values, length // 2 + 1, (length - 1) // 2), axis=0, dtype=np.float64)
    return ((sums[length:] - sums[:-length]) / length).astype(np.float32)


def pool(frames: np.ndarray, size: int) -> np.ndarray:
    """Average each `size` frames into one. The last frame fills up the last group."""
    return _with_edges(frames, 0, -len(frames) % size).reshape(-1, size, frames.shape[1]).mean(axis=1)


def _with_edges(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """With the first and the last row repeated. On a clip, `np.pad` takes longer than the work that follows it."""
    return np.concatenate([values[:1].repeat(before, axis=0), values, values[-1:].repeat(after, axis=0)])


def unit_rows(frames: np.ndarray) -> np.ndarray:
    """Scale each row to a length of 1. A row of zeros stays as it is."""
    return frames / (np.sqrt(np.einsum("ij,ij->i", frames, frames))[:, None] + np.float32(1e-6))


def fold_octaves(frames: np.ndarray) -> np.ndarray:
    """Sum the octaves into chroma. The bins start on a C and fill whole octaves."""
    return frames.reshape(len(frames), -1, 12).sum(axis=1)


def published_cqt(samples: np.ndarray) -> np.ndarray:
    """Compute the published systems' CQT: four octaves from 65.4 Hz, every 46 ms."""
    return cqt(samples, bins=PUBLISHED_BINS, cycles=17)


def decibels(magnitudes: np.ndarray) -> np.ndarray:
    """Turn magnitudes into decibels below the loudest, down to -80."""
    return 20 * np.log10(np.maximum(magnitudes / (magnitudes.max() + 1e-12), 1e-4))


def dimensions(frames: np.ndarray) -> float:
    """Count roughly how many different things happen: the participation ratio of the frames' second moments."""
    moments = frames.T @ frames
    return float((np.trace(moments) ** 2 + 1e-6) / (np.vdot(moments, moments) + 1e-6))
