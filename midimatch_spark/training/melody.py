"""Train the network of `labels.melody`, on the sung notes of chart hits as CoCoPops' experts wrote them down."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mir_eval
import numpy as np
import pandas as pd
import torch

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.features.network import Network
from midimatch_spark.labels.audio_features import audio_features
from midimatch_spark.labels.labelling import Reading, reading_of
from midimatch_spark.labels.melody import melody_through
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.labels.tunes import Line, line_evidence, lines_of
from midimatch_spark.labels.votes import arrangements_of
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.midi import Midi, load_midi
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import charts
from midimatch_spark.training.folds import by_folds, fold_of
from midimatch_spark.training.label_learning import Learner, member
from midimatch_spark.training.label_truth import calibration

_ONSET_S = 0.15  # the experts spread their notes evenly inside the phrases that they timed
_GAP_S = 4.0  # they wrote down only the singer, so a longer gap may hold a solo, and is not judged
_TUNE = 0.25  # the share of a line's notes that must be sung, if it is to be the tune
_BATCH = 256
_NOISE = 0.3  # of each value's spread. Fifty songs are soon learnt by rote.


class Song(NamedTuple):
    """`sung` has the experts' notes, and `evidence` an array for each line. `pairs` have the `readings`."""

    fold: int
    analysis: Analysis
    sung: pd.DataFrame
    pairs: list[tuple[Midi, Alignment]]
    readings: list[Reading]
    lines: list[Line]
    evidence: list[np.ndarray]

    def tunes(self) -> list[Line]:
        """The lines that are the tune, going by the experts."""
        truths = (sung_truth(line.start_s, line.pitch, self.sung) for line in self.lines)
        return [
            line
            for line, (right, judged) in zip(self.lines, truths, strict=True)
            if right @ judged > _TUNE * judged.sum()
        ]


def sung_songs(file: Matcher, data: Path, work: Path) -> Iterator[Song]:
    """Each training track that has a melody and an accepted transcription."""
    analyses = charts.analyses(data / "analyses/train")
    for key, sung in pd.read_parquet(data / "melodies/train/melodies.parquet").groupby("track_id"):
        if pairs := charts.pairs_of(file, analyses[key], data, work, "train"):
            yield _song(analyses[key], sung, [(load_midi(pair.path), pair.alignment) for pair in pairs])


def backing_tracks(songs: Sequence[Song]) -> Iterator[Song]:
    """Each song with its first file alone, and without the parts that have the tune."""
    for song in songs:
        midi, alignment = song.pairs[0]
        notes = midi.notes[~np.isin(midi.notes["part"], [line.part for line in song.tunes() if not line.file])]
        if not notes["drum"].all():
            yield _song(song.analysis, song.sung, [(replace(midi, notes=notes), alignment)])


def _song(analysis: Analysis, sung: pd.DataFrame, pairs: list[tuple[Midi, Alignment]]) -> Song:
    audio = audio_features(analysis)
    readings = [reading_of(*pair, audio, shipped_networks()) for pair in pairs]
    voices = list(map(Reading.voice, readings, arrangements_of([one.transcription for one in readings])))
    lines = lines_of(voices)
    evidence = [line_evidence(line, lines, voices, audio) for line in lines]
    return Song(fold_of(analysis.title or ""), analysis, sung, pairs, readings, lines, evidence)


def train_melody(songs: Sequence[Song], rng: np.random.Generator, steps: int) -> Network:
    """Print how each song fares with the member that never saw it."""
    examples, backings = [], list(backing_tracks(songs))
    for song, counts in [*((song, len(song.pairs) ** -0.7) for song in songs), *((song, 0.3) for song in backings)]:
        for line, evidence in zip(song.lines, song.evidence, strict=True):
            right, judged = sung_truth(line.start_s, line.pitch, song.sung)
            examples.append((song.fold, evidence, right, judged * counts))

    def train(own: list) -> Network:
        evidence, right, often = map(np.concatenate, zip(*own, strict=True))
        batches = iter(rng.choice(len(right), (steps, _BATCH), p=often / often.sum()))
        noise = _NOISE * evidence.std(axis=0)

        def loss(learner: Learner) -> torch.Tensor:
            drawn = next(batches)
            logits = learner((evidence[drawn] + noise * rng.standard_normal((_BATCH, len(noise))))[:, None])[:, 0, 0]
            return torch.nn.functional.binary_cross_entropy_with_logits(logits, torch.from_numpy(right[drawn]))

        return Learner(evidence, 32, 0, 1, dropout=0.2).fitted(loss, steps, 6e-3, 1.0)

    network = by_folds(examples, train)
    _report("lead melody", songs, network)
    _report("lead melody of backing tracks", backings, network)
    return network


def _report(name: str, songs: Sequence[Song], network: Network) -> None:
    rows, scores = [], []
    for song in songs:
        melody = melody_through(song.lines, list(map(member(network, song.fold).probabilities, song.evidence)))
        start_s, _, pitch, confidence, _ = np.array(melody).reshape(-1, 5).T
        right, judged = sung_truth(start_s, pitch, song.sung)
        rows.append((confidence, right, judged))
        scores.append(2 * right @ judged / (judged.sum() + len(song.sung)))
    found = np.mean([len(confidence) > 0 for confidence, _, _ in rows])
    calibration(
        f"{name}: found in {found:.0%}, note F {np.mean(scores):.3f}", *map(np.concatenate, zip(*rows, strict=True))
    )


def sung_truth(start_s: np.ndarray, pitch: np.ndarray, sung: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each note is one of the experts', in any octave, and whether it is judged."""
    sung_s, right = sung.start_s.to_numpy(), np.zeros(len(start_s), np.float32)
    matched = mir_eval.util.match_events(
        sung_s + 1e4 * (sung.pitch.to_numpy() % 12), start_s + 1e4 * (pitch % 12), _ONSET_S
    )
    right[[n for _, n in matched]] = 1
    holder = np.searchsorted(sung_s, start_s + _ONSET_S) - 1
    ends_s, nexts_s = sung.end_s.to_numpy()[holder], np.append(sung_s[1:], np.inf)[holder]
    return right, 1.0 * ((holder >= 0) & ((start_s < ends_s) | (nexts_s - ends_s < _GAP_S)))
