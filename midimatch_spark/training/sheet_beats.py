"""Fit the confidences of beats, both of those that are tracked and of a score's own, on chart hits and on pianists."""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as binary_loss

from midimatch_spark.features.network import Network
from midimatch_spark.labels import beats, votes
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.bars import FoundBeats, tracked_beats
from midimatch_spark.labels.pauses import pauses_of
from midimatch_spark.labels.pulse import pulse_of
from midimatch_spark.labels.score_beats import score_beats
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, by_folds, calibrated, unseen
from midimatch_spark.training.label_learning import Learner, member
from midimatch_spark.training.recitals import Recital

DOWNBEAT_COUNTS = 3  # as much as the other beats of its bar
SELDOM = 0.3  # the weight of a chart among scores, for its beats are seldom taken from the file


def on_chart(found: FoundBeats, song: Song, counts: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The beats' evidence, whether each is right, and its weight."""
    right, inside = truth.beats_right(beats.numbered([found]), song.track.truth("bar"))
    return found.evidence, right, counts * inside * np.where(found.numbers == 1, DOWNBEAT_COUNTS, 1)


def on_recital(found: FoundBeats, recital: Recital, counts: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    right = truth.annotated_beats_right(beats.numbered([found]), recital.beats)
    return found.evidence, right, counts * np.where(found.numbers == 1, DOWNBEAT_COUNTS, 1)


def tracked(audio: AudioFeatures, transcriptions: list[votes.Transcription], networks: Networks) -> FoundBeats:
    pooled = votes.pooled(transcriptions)
    return tracked_beats(audio, pooled, transcriptions, pauses_of(audio, pooled), networks)


def fit_tracked_confidence(songs: list[Song], recitals: list[Recital], networks: Networks) -> Networks:
    """The `recitals` have files that were captured, for a score's beats are not tracked."""
    networks = {"bars": networks["bars"]}  # a shipped confidence may be of other evidence
    rows = []
    for song in songs:
        if song.transcriptions:
            rows.append(on_chart(tracked(song.audio, song.transcriptions, unseen(networks, song.fold)), song, 1))
    for recital in recitals:
        found = tracked(recital.audio, [recital.transcription], unseen(networks, recital.fold))
        if len(found.times_s):
            rows.append(on_recital(found, recital, 1))
    return calibrated("beat", rows, c=0.002)


def train_score_confidence(songs: list[Song], recitals: list[Recital]) -> Networks:
    unfitted = unseen({}, 0)
    pianists = [
        (one.fold, *on_recital(score_beats(one.audio, one.transcription, unfitted), one, 1)) for one in recitals
    ]
    bands = [
        (song.fold, *on_chart(score_beats(song.audio, lead, unfitted), song, SELDOM))
        for song in songs
        if (lead := beats.lead_of(song.transcriptions))
    ]

    def train(own: list) -> Network:
        evidence, right, weights = map(np.concatenate, zip(*own, strict=True))
        batches = iter(RNG.choice(len(right), (800, 256), p=weights / weights.sum()))

        def loss(learner: Learner) -> torch.Tensor:
            drawn = next(batches)
            # Other instruments have other onsets, so the network must not lean on any one value.
            noise = 0.3 * learner.scale.numpy() * RNG.standard_normal(evidence[drawn].shape, np.float32)
            return binary_loss(learner((evidence[drawn] + noise)[:, None])[:, 0, 0], torch.tensor(right[drawn]).float())

        return Learner(evidence, 24, 0, 1, dropout=0.1).fitted(loss, 800, 5e-3, 0.5)

    network = by_folds(pianists + bands, train)
    for name, examples in (("score's beat, on piano", pianists), ("score's beat, on charts", bands)):
        rows = [(member(network, fold).probabilities(evidence), *judged) for fold, evidence, *judged in examples]
        truth.calibration(name, *map(np.concatenate, zip(*rows, strict=True)))
    return {"score_beat_confidence": network}


def find_beats(songs: list[Song], networks: Networks) -> None:
    """Give each song its beats and its pulse."""
    for song in songs:
        own = {name: member(network, song.fold) for name, network in networks.items()}
        pauses_s = pauses_of(song.audio, song.views[0])
        song.beats = beats.beats_of(song.audio, song.views[0], song.transcriptions, pauses_s, own)
        song.pulse = pulse_of(song.beats, pauses_s, song.audio.duration_s)
