"""The interface that every hasher has."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.recordings import Recording


class Hasher(Protocol):
    """Turns each kind of file into hashes that can be compared."""

    def hash_midi(self, midi: Midi, soundfont: str = "") -> Hashed:
        """Hash a MIDI file. Only a hasher that synthesizes uses the soundfont."""

    def hash_audio(self, blocks: Iterable[np.ndarray]) -> Hashed:
        """Hash a recording, which comes as blocks of mono samples at `media.audio.RATE`."""

    def hash_analysis(self, analysis: Analysis) -> Hashed:
        """Hash an analysis. Raises `UnusableFile` if this hasher cannot."""


def hash_recording(hasher: Hasher, recording: Recording) -> Hashed:
    """Hash an analysis, or mono samples at `media.audio.RATE`."""
    return hasher.hash_analysis(recording) if isinstance(recording, Analysis) else hasher.hash_audio([recording])


def pack_bits(values: np.ndarray) -> np.ndarray:
    """Pack the signs of each frame's values into one uint64. The first value is the lowest bit."""
    signs = (values > 0).reshape(len(values), -1)
    return np.packbits(np.pad(signs, ((0, 0), (0, 64 - signs.shape[1]))), axis=1, bitorder="little").view("<u8")[:, 0]
