"""Train the network that finds sections, and their confidence."""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as binary_loss

from midimatch_spark.features.network import Network
from midimatch_spark.labels import sections
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, batch, by_folds, calibrated, unseen
from midimatch_spark.training.label_learning import Learner


def train_sections(songs: list[Song]) -> Networks:
    examples = []
    for song in songs:
        edges_s = sections.bar_edges_s(song.beats)
        true_s = truth.boundaries_s(song.track.truth("section"))[0]
        targets = np.tile(np.array([0, 1], np.float32), (len(edges_s) - 1, 1))  # is it a boundary, and its weight
        targets[np.abs(edges_s[:-1, None] - true_s).argmin(axis=0), 0] = 1
        for often, view in zip(song.often(0.4), song.views, strict=True):
            examples.append((song.fold, often, sections.section_features(song.audio, view, edges_s)[0], targets))

    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            features, targets = batch(own, 16, 64)
            features += 0.4 * learner.scale.numpy() * RNG.standard_normal(features.shape, np.float32)
            return binary_loss(learner(features)[..., 0], torch.tensor(targets[..., 0]), torch.tensor(targets[..., 1]))

        return Learner(np.concatenate([one[1] for one in own]), 24, 4, 1, dropout=0.1).fitted(loss, 400, 1e-2, 1.5)

    networks = {"sections": by_folds(examples, train)}
    rows = []
    for song in songs:
        if song.transcriptions:
            found, evidence = sections.sections_of(song.audio, song.views[0], song.beats, unseen(networks, song.fold))
            rows.append((evidence, *truth.sections_right(found, song.track.truth("section"))))
    return networks | calibrated("section", rows, c=1)


def find_sections(songs: list[Song], networks: Networks) -> None:
    """Give each song its sections."""
    for song in songs:
        song.sections = sections.sections_of(song.audio, song.views[0], song.beats, unseen(networks, song.fold))[0]
