"""What a store keeps of a recording's sound, so that neither the re-rank nor `identify` decodes it again."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.hashing.grid import EMBEDDING

_LEVEL_STEPS = 48  # for each unit, so that a value fits a byte
_EMBEDDING_STEPS = 250
_KEPT_STEPS = 64  # of an embedding that is kept by itself. It loses 0.2% of its variance, and compresses well.
_ANALYSIS_START = b"\x93NUMPY"  # six levels are these bytes less than once in 10^12 recordings


class Frames(NamedTuple):
    """One row for each hash: the mean of its `cqt.log_levels`, and the audio tower's embedding."""

    levels: np.ndarray
    embedding: np.ndarray

    def to_bytes(self) -> bytes:
        """Pack them at a byte for each value."""
        levels = self.levels * _LEVEL_STEPS
        embedding = self.embedding * _EMBEDDING_STEPS + 128
        return np.rint(np.hstack([levels, embedding])).clip(0, 255).astype(np.uint8).tobytes()

    @classmethod
    def from_bytes(cls, data: bytes, start: int = 0, stop: int | None = None) -> "Frames":
        """Unpack the rows from hash `start` to hash `stop`."""
        rows = np.frombuffer(data, np.uint8).reshape(-1, cqt.BINS + 12 * EMBEDDING)[start:stop].astype(np.float32)
        return cls(rows[:, : cqt.BINS] / _LEVEL_STEPS, (rows[:, cqt.BINS :] - 128) / _EMBEDDING_STEPS)


def embedding_bytes(embedding: np.ndarray) -> bytes:
    """Pack an embedding for `Hashed.embedding`, a byte for each value."""
    return np.rint(embedding * _KEPT_STEPS).astype(np.int8).tobytes()


def embedding_from(data: bytes) -> np.ndarray:
    """Unpack `Hashed.embedding` into frames by values."""
    embedding = np.frombuffer(data, np.int8).reshape(-1, 12 * EMBEDDING).astype(np.float32)
    embedding *= np.float32(1 / _KEPT_STEPS)
    return embedding


def in_key(embedding: np.ndarray, semitones: int) -> np.ndarray:
    """Give the embedding of the same music moved up by `semitones`."""
    cut = -semitones % 12 * EMBEDDING
    return np.concatenate([embedding[:, cut:], embedding[:, :cut]], axis=1)  # on a clip, `np.roll` takes twice as long


def mean_frame(frames: np.ndarray) -> np.ndarray:
    """Average some frames. BLAS does so several times as fast as `np.mean`."""
    return np.full(len(frames), 1 / len(frames), np.float32) @ frames


def centred(frames: np.ndarray) -> np.ndarray:
    """Take their mean off some frames."""
    return frames - mean_frame(frames)


def has_sound(features: bytes) -> bool:
    """Say whether a recording's stored features are `Frames`, and not an analysis."""
    return not features.startswith(_ANALYSIS_START)
