"""Train the network that finds a MIDI file's downbeats in its own notes.

It learns from the bar lines as written, of which a few are wrong. Nearly all are in three or four, so beats are cut out
of the bars or played twice, and the network cannot get by with counting.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from midimatch_spark.errors import InputError
from midimatch_spark.features.beats import meter_of
from midimatch_spark.features.network import Network
from midimatch_spark.labels.bar_lines import BeatContents, beat_contents, clicked, downbeat_features
from midimatch_spark.media.midi import load_midi
from midimatch_spark.training import charts
from midimatch_spark.training.folds import RNG, Networks, batch, by_folds, fold_of
from midimatch_spark.training.label_learning import Learner

EVERY_NTH_FILE = 4  # of the transcriptions, many of which are copies
SCORE_COUNTS = 4.0  # times a transcription, for there are few scores
MISWRITTEN = 0.06  # the share of the bar lines that is taken to say nothing


def downbeat_examples(data: Path, work: Path) -> list:
    """For each version of each file: its fold, how often it is drawn, its features, and its downbeats and beats."""
    transcriptions = charts.unpacked(data / charts.MORE_MIDI, work)[::EVERY_NTH_FILE]
    scores = sorted(data.glob("piano/train/scores/*.mid"))
    examples = []
    for path in transcriptions + scores:
        try:
            midi = load_midi(path)
        except InputError:
            continue
        meter = meter_of(midi)
        if clicked(midi, meter) == 1:
            often = SCORE_COUNTS if path in scores else 1.0
            for contents, numbers in versions(beat_contents(midi, meter), meter.beat):
                targets = np.column_stack([numbers == 1, contents.chroma.any(axis=1)]).astype(np.float32)
                examples.append((fold_of(path.stem), often, downbeat_features(contents), targets))
    return examples


def versions(contents: BeatContents, numbers: np.ndarray) -> Iterator[tuple[BeatContents, np.ndarray]]:
    """A file's beats and their numbers: as they are, without drums, and in bars of other lengths."""
    without_drums = contents._replace(drums=0 * contents.drums)
    yield contents, numbers
    yield without_drums, numbers
    bars = np.split(np.arange(len(numbers)), np.flatnonzero(numbers == 1))
    order = np.concatenate([resized(bar, RNG.choice([-1, -1, 1, 1, 3])) for bar in bars])
    chosen = contents if RNG.random() < 0.5 else without_drums
    yield BeatContents(*(array[order] for array in chosen)), numbers[order]


def resized(bar: np.ndarray, beats: int) -> np.ndarray:
    """Without its last beats, or with the beats after the downbeat again."""
    return bar if len(bar) < 3 else np.append(bar[0], np.resize(bar[1:], len(bar) - 1 + beats))


def train_downbeats(examples: list) -> Networks:
    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            features, targets = batch(own, 32, 48)
            is_downbeat, counts = torch.tensor(targets).unbind(2)
            likely = (1 - MISWRITTEN) * learner(features)[..., 0].sigmoid() + MISWRITTEN / 4
            return torch.nn.functional.binary_cross_entropy(likely, is_downbeat, counts)

        return Learner(batch(own, 256, 48)[0], 32, 2, 1, dropout=0.05).fitted(loss, 1000, 8e-3, 0.1)

    return {"downbeats": by_folds(examples, train)}
