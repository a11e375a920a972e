"""Train the network that gives the parts their roles, and the confidences of the melody and the lyrics."""

from itertools import permutations
from pathlib import Path

import numpy as np
import torch

from midimatch_spark.errors import InputError
from midimatch_spark.features.network import Network
from midimatch_spark.labels import parts, votes
from midimatch_spark.labels.audio_features import audio_features
from midimatch_spark.labels.frames import near
from midimatch_spark.labels.lyrics import placed_lyrics
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import charts
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.folds import RNG, Networks, by_folds, calibrated, fold_of, unseen
from midimatch_spark.training.label_learning import Learner, member


def part_examples(data: Path, work: Path) -> list:
    """For each file whose lyrics or names show its tune: its fold, its parts' features, and the roles each may have."""
    examples = []
    for path in charts.unpacked(data / charts.MORE_MIDI, work) + sorted(data.glob("pop909/train/*.mid"))[:150]:
        try:
            midi = load_midi(path)
        except InputError:
            continue
        numbers = np.unique(midi.pitched["part"])
        sung = parts.sung_parts(midi, numbers, lyrics_of(midi))
        named, bass = parts.named_roles(midi, numbers).T
        melody = sung if sung.any() else named
        if 0 < melody.sum() < min(len(numbers), 4):
            bass &= ~melody
            features = parts.part_features(midi, numbers)
            low = features[:, 2] < 52  # in a file that names no bass, any low part may be it
            roles = np.column_stack([melody, bass | (low & ~melody & ~bass.any()), ~melody & ~bass])
            examples.append((fold_of(path.stem), features, roles))
    return examples


def train_parts(examples: list) -> Networks:
    def train(own: list) -> Network:
        inputs = np.zeros((len(own), 24, own[0][0].shape[1]), np.float32)
        allowed = torch.zeros(len(own), 24, 3).bool()
        for n, (features, roles) in enumerate(own):
            first = np.argsort(~roles[:, 0], kind="stable")[:24]
            inputs[n, : len(first)], allowed[n, : len(first)] = features[first], torch.tensor(roles[first])

        def loss(learner: Learner) -> torch.Tensor:
            drawn = RNG.integers(len(own), size=32)
            scores, roles = learner(inputs[drawn]).log_softmax(2), allowed[drawn]
            each = -scores.masked_fill(~roles, -1e4).logsumexp(2)[roles.any(2)].mean()
            among = (scores[..., 0] - scores[..., 1:].logsumexp(2)).masked_fill(~roles.any(2), -1e4).log_softmax(1)
            return 2 * each - among.masked_fill(~roles[..., 0], -1e4).logsumexp(1).mean()

        return Learner(np.concatenate([one[0] for one in own]), 64, 0, 3, dropout=0.3).fitted(loss, 700, 5e-3, 0.5)

    network = by_folds(examples, train)
    rows = [
        (parts.melody_evidence(member(network, fold).logits(features)), roles[:, 0] * 1.0, np.ones(len(roles)))
        for fold, features, roles in examples
    ]
    return {"parts": network} | calibrated("melody", rows, c=1)


def sung_pairs(file: Matcher, data: Path, work: Path) -> list:
    """Each training analysis that has several files with lyrics, and their accepted pairs."""

    def has_lyrics(path: Path) -> bool:
        try:
            return len(lyrics_of(load_midi(path))) > 60
        except InputError:
            return False

    found = []
    for folder in (data / "analyses/train", data / "msd/train"):
        for analysis in charts.analyses(folder).values():
            paths = charts.of_like_title(analysis.title or "", data, work)
            if len(paths) > 1 and len(sung := set(filter(has_lyrics, paths))) > 1:
                found.append((analysis, charts.accepted_pairs(file, analysis, sung)))
    return [(analysis, pairs) for analysis, pairs in found if len(pairs) > 1]


def train_lyrics(sung: list, networks: Networks) -> Networks:
    """Nobody labelled the words. A syllable counts as right if another arrangement, where it has words, agrees."""
    rows = []
    own = unseen(networks, 0)
    for analysis, pairs in sung:
        audio = audio_features(analysis)
        transcriptions, placed = [], []
        for path, _, alignment in pairs:
            syllables = lyrics_of(midi := load_midi(path))
            one = votes.transcription_of(midi, alignment, parts.roles_of(midi, syllables, own), audio, own)
            transcriptions.append(one)
            placed.append(placed_lyrics(syllables, alignment, one, one.notes[:0], midi.duration_s, own))
        distinct = np.unique(votes.arrangements_of(transcriptions), return_index=True)[1]
        for (lyrics, evidence), (other, _) in permutations([placed[n] for n in distinct if placed[n][0]], 2):
            judged = near(np.array([one.start_s for one in lyrics]), np.array([one.start_s for one in other]), 2.0)
            rows.append((evidence, truth.syllables_agree(lyrics, other) * 1.0, judged / (len(distinct) - 1)))
    return calibrated("lyric", rows, c=0.003)
