"""A probe is a short stretch of a query, in the forms that the search compares."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.hashing.frames import Frames
from midimatch_spark.hashing.grid import CQT_FRAMES, HASH_S
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.audio import Source, stream_audio
from midimatch_spark.media.isolation import progressing
from midimatch_spark.model.registry import HasherFile

LONGEST = 64  # hashes: 12 s
_MOST = 3


class Probe(NamedTuple):
    """`levels` has a row for every CQT frame: the mean of the four from there on, as a hash's row is."""

    start_s: float
    hashes: np.ndarray
    levels: np.ndarray


def probes_of_file(file: HasherFile, source: Source) -> list[Probe]:
    """Decode and hash a query's file, and cut it into probes."""
    assert isinstance(file.hasher, TowerHasher)
    return probes_of_cqt(file.hasher, cqt.tuned_cqt(progressing(stream_audio(source)))[0])


def probes_of_cqt(hasher: TowerHasher, magnitudes: np.ndarray) -> list[Probe]:
    """Hash a query's constant-Q magnitudes, frames by bins, and cut it into probes."""
    levels, probes = cqt.log_levels(magnitudes), []
    for start in _starts(len(levels) // CQT_FRAMES):
        part = levels[start * CQT_FRAMES : (start + LONGEST) * CQT_FRAMES]
        means = np.lib.stride_tricks.sliding_window_view(part, CQT_FRAMES, axis=0).mean(axis=2)
        probes.append(Probe(start * HASH_S, hasher.level_hashes(part), means.astype(np.float16)))
    return probes


def probes_of_stored(hashes: np.ndarray, features: bytes) -> list[Probe]:
    """Make probes from a store's rows, with no decoding. The frames between two hashes are interpolated."""
    probes = []
    for start in _starts(len(hashes)):
        levels = Frames.from_bytes(features, start, start + LONGEST).levels
        at = np.arange((len(levels) - 1) * CQT_FRAMES) / CQT_FRAMES
        between = levels[at.astype(int)] + (at % 1)[:, None] * np.diff(levels, axis=0)[at.astype(int)]
        probes.append(Probe(start * HASH_S, hashes[start : start + LONGEST], between.astype(np.float16)))
    return probes


def _starts(hashes: int) -> list[int]:
    """Spread evenly, and clear of a long recording's very ends, where there is often silence."""
    count, spare = min(max(round(hashes / LONGEST), 1), _MOST), max(hashes - LONGEST, 0)
    shares = (np.arange(count) + 0.5) / count if hashes > 2 * _MOST * LONGEST else np.linspace(0, 1, count)
    return (shares * spare).astype(int).tolist()
