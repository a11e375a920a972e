"""Hold a MIDI file to the notes of a recording that is a single line.

The embeddings follow harmony, rhythm and contour. So one scale fits another, and a dance fits its variation. Where only
one note sounds at a time that note can be read from the spectrum, and a right MIDI file has it.
"""

from functools import cache

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.reranking.coverage import HARMONICS
from midimatch_spark.reranking.evidence import CLEAN, clarity_of

_FITTED = fitted("solo")
_PITCHES = 60  # from the CQT's lowest
_REGISTER = 12  # semitones. A line that is further from every note of the file is an accompaniment, such as a bass.


def contradicts(levels: np.ndarray, midi_frames: np.ndarray, notes: np.ndarray, semitones: int) -> bool:
    """Say whether a recording is a solo whose notes are not these. `levels` has a row for each of `midi_frames`."""
    share, agreement = solo_measures(levels, midi_frames, notes, semitones)
    return share >= _FITTED.share and agreement < _FITTED.agreement and clarity_of(levels) >= CLEAN


def solo_measures(
    levels: np.ndarray, midi_frames: np.ndarray, notes: np.ndarray, semitones: int
) -> tuple[float, float]:
    """Give the share of the peaks that each frame's strongest note holds, and of those notes that are right."""
    peaks = np.zeros(levels.shape)
    peaks[:, 1:-1] = np.square(np.maximum(levels[:, 1:-1] - (levels[:, :-2] + levels[:, 2:]) / 2, 0))
    strongest = (peaks @ _harmonics().T).argmax(axis=1)
    held = (peaks * (_harmonics()[strongest] > 0)).sum(axis=1)
    total = peaks.sum(axis=1) + 1e-9

    intervals = np.arange(128) + semitones - (strongest[:, None] + cqt.LOWEST)
    sounding = _roll(notes, midi_frames.max() + 1)[midi_frames]
    is_right = (sounding & (intervals % 12 == 0)).any(axis=1)
    # Between two notes a frame holds both, so only the clearer half of the frames count.
    counts = (held / total >= np.median(held / total)) & (sounding & (np.abs(intervals) <= _REGISTER)).any(axis=1)
    return float(held.sum() / total.sum()), float(is_right[counts].mean()) if counts.any() else 1.0


@cache
def _harmonics() -> np.ndarray:
    """Pitches by bins."""
    return sum((weight * np.eye(_PITCHES, cqt.BINS, interval) for interval, weight in HARMONICS), np.zeros(1))


def _roll(notes: np.ndarray, frames: int) -> np.ndarray:
    """Frames by pitches. Each note is half a frame longer at either end, since the path is coarse."""
    changes = np.zeros((frames + 1, 128), np.int32)
    for times_s, margin, step in ((notes["start_s"], -0.5, 1), (notes["end_s"], 1.5, -1)):
        np.add.at(changes, ((times_s / HASH_S + margin).astype(int).clip(0, frames), notes["pitch"]), step)
    return np.cumsum(changes, axis=0) > 0
