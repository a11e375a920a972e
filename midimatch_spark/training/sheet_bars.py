"""Train the network that tracks a band's bars."""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as binary_loss

from midimatch_spark.features.network import Network
from midimatch_spark.labels import bars, votes
from midimatch_spark.labels.frames import FRAME_S
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, batch, by_folds
from midimatch_spark.training.label_learning import Learner

GRID = votes.MID_BAR + 1  # the first columns of the features


def with_faults(grid: np.ndarray) -> np.ndarray:
    """A file's beats, downbeats and middles of bars, often as they are, and otherwise with a fault that files have."""
    beats, downbeats, middles = grid.T
    fault = RNG.random()
    count = np.cumsum(np.diff(beats > 0.02, prepend=False) & (beats > 0.02))  # of the beats so far
    place = count - count[downbeats.argmax()]
    if fault < 0.06:  # late by some beats
        place -= RNG.choice([1, 2, 2, 3])
        return np.column_stack([beats, beats * (place % 4 == 0), beats * (place % 4 == 2)])
    if fault < 0.09:  # bars of half the length
        halfway = np.roll(beats, len(beats) // (2 * max(count[-1], 1)))
        return np.column_stack([beats + halfway, downbeats + middles, (beats - downbeats - middles).clip(0)])
    if fault < 0.12:  # and of twice the length
        return np.column_stack([downbeats + middles, downbeats * (place % 8 < 4), downbeats * (place % 8 >= 4)])
    if fault < 0.15:  # off the beat
        return np.roll(grid, RNG.integers(3, 30), axis=0)
    return grid * (fault > 0.25)  # or played in without a click


def train_bars(songs: list[Song]) -> Networks:
    examples = []
    for song in songs:
        times_s = np.arange(len(song.audio.chroma))[:, None] * FRAME_S
        beats_s, numbers = truth.expert_beats(song.track.truth("bar"))
        away_s = np.column_stack([np.abs(times_s - one).min(axis=1) for one in (beats_s[numbers == 1], beats_s)])
        targets = np.column_stack([np.exp(-0.5 * (away_s / 0.06) ** 2), away_s[:, 1] < 0.6]).astype(np.float32)
        for often, view in zip(song.often(0.12), song.views, strict=True):
            examples.append((song.fold, often, bars.bar_features(song.audio, view), targets))

    def spoilt(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """With the faults that files have, without what samples lack, and at another tempo."""
        drums, analysis_beats = slice(GRID, GRID + votes.DRUM_KINDS), -7
        features[:, :GRID] = with_faults(features[:, :GRID])
        features[:, drums] *= RNG.random() > 0.15
        features[:, analysis_beats] *= RNG.random() > 0.35
        place = np.arange(500) * np.exp(RNG.uniform(-0.12, 0.12))
        before, late = place.astype(int), (place % 1).astype(np.float32)[:, None]
        return tuple((1 - late) * one[before] + late * one[before + 1] for one in (features, targets))

    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            features, targets = batch(own, 8, 570, spoilt)
            logits, wanted = learner(features), torch.tensor(targets)
            return binary_loss(logits, wanted[..., :2], wanted[..., 2:] * torch.tensor([6.0, 2.0]))

        return Learner(batch(own, 64, 570)[0], 32, 7, 2, dropout=0.05).fitted(loss, 2000, 8e-3, 0.1)

    return {"bars": by_folds(examples, train)}
