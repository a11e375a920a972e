"""Train a network of `labels` by folds, so that every song has a member that never saw it."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from midimatch_spark.features.network import Network
from midimatch_spark.songs.titles import title_of
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.label_learning import calibrator, member

FOLDS = 3
UNFITTED = ("melody", "beat", "score_beat", "chord", "spelt_chord", "key", "section", "lyric")
RNG = np.random.default_rng(0)

Networks = dict[str, Network]


class Unfitted:
    """Stands in for a calibrator while its evidence is gathered."""

    def probabilities(self, evidence: np.ndarray) -> np.ndarray:
        return np.zeros(len(evidence))


def fold_of(title: str) -> int:
    return zlib.crc32(title_of(title.partition(".")[0]).keys[-1].encode()) % FOLDS


def unseen(networks: dict[str, Network], fold: int) -> dict[str, Any]:
    """The members that never saw the songs of `fold`."""
    own = {name: member(network, fold) for name, network in networks.items()}
    return {f"{name}_confidence": Unfitted() for name in UNFITTED} | own


def by_folds(examples: list, train: Callable[[list], Network]) -> Network:
    """Each example's first value is its fold."""
    members = [train([one[1:] for one in examples if one[0] != fold]) for fold in range(FOLDS)]
    return Network(*(np.concatenate(arrays) for arrays in zip(*members, strict=True)))


def crop(arrays: Sequence[np.ndarray], length: int) -> list[np.ndarray]:
    """The same random stretch of each array. It may hang over either end, where it is zeros."""
    start = RNG.integers(-length // 4, max(len(arrays[0]) - 3 * length // 4, 1))
    pieces = [array[max(start, 0) : start + length] for array in arrays]
    padded = [np.zeros((length, *piece.shape[1:]), piece.dtype) for piece in pieces]
    for whole, piece in zip(padded, pieces, strict=True):
        whole[max(-start, 0) :][: len(piece)] = piece
    return padded


def batch(examples: list, size: int, length: int, change: Callable = lambda *arrays: arrays) -> list[np.ndarray]:
    """Each example is how often it is drawn, and then its arrays."""
    often = np.array([one[0] for one in examples])
    drawn = (examples[n][1:] for n in RNG.choice(len(examples), size, p=often / often.sum()))
    return [np.stack(column) for column in zip(*(change(*crop(one, length)) for one in drawn), strict=True)]


def calibrated(name: str, rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]], c: float) -> Networks:
    """From each song's evidence, the share of each label that is right, and its weight."""
    evidence, right, weights = map(np.concatenate, zip(*rows, strict=True))
    network = calibrator(evidence, right, weights, c)
    truth.calibration(name, network.probabilities(evidence), right, weights)
    return {f"{name}_confidence": network}
