"""Train the networks of `labels.notes`: a note's confidence, and whether the recording lacks a part."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from midimatch_spark.alignment.hearing import TOLERANCE_S
from midimatch_spark.alignment.patches import spectra_of
from midimatch_spark.labels import notes
from midimatch_spark.labels.audio_features import audio_features
from midimatch_spark.labels.network import Network, Networks
from midimatch_spark.labels.places import places_of
from midimatch_spark.labels.votes import arrangements_by_notes
from midimatch_spark.media.midi import load_midi
from midimatch_spark.training.hearing import Known
from midimatch_spark.training.label_learning import Learner, calibrator
from midimatch_spark.training.note_truth import played_as

_BATCH = 512
# People's transcriptions differ from a record about as they do from each other, so those files count most.
_COUNTS = {"others": 3.0, "band": 1.0, "piano": 2.0, "chamber": 1.0}


class Judged(NamedTuple):
    """One file's evidence and truth, for its notes and its parts. Only a band's own file is known to lack parts."""

    kind: str
    of_notes: np.ndarray
    right: np.ndarray
    of_parts: np.ndarray
    lacking: np.ndarray


def judged(known: Known, networks: Networks) -> Iterator[Judged]:
    spectra, audio = spectra_of(known.recording), audio_features(known.recording)
    files = []
    for path, _, alignment in known.pairs:
        midi = load_midi(path)
        files.append(notes.listened(midi, alignment, places_of(midi, alignment, audio), spectra, networks))
    arrangements = arrangements_by_notes([one.notes[~one.notes["drum"]] for one in files])
    for n, own in enumerate(files):
        right = played_as(own.notes, known.played, TOLERANCE_S, octaves=spectra.from_samples) >= 0
        of_parts, part = notes.part_evidence(own)
        is_absent = ~np.isin(own.notes["part"], known.played["part"]) & (known.kind == "band")
        of_notes = notes.note_evidence(own, notes.other_arrangements(files, arrangements, n))
        yield Judged(known.kind, of_notes, right, of_parts, np.bincount(part, is_absent) > 0)


def train_notes(files: Sequence[Judged], rng: np.random.Generator, steps: int) -> Network:
    evidence = np.concatenate([one.of_notes for one in files])
    right = np.concatenate([one.right for one in files]).astype(np.float32)
    often = np.concatenate([np.full(len(one.right), _COUNTS[one.kind] / len(one.right)) for one in files])
    batches = iter(rng.choice(len(right), (steps, _BATCH), p=often / often.sum()))

    def loss(learner: Learner) -> torch.Tensor:
        drawn = next(batches)
        logits = learner(evidence[drawn, None])[:, 0, 0]
        return torch.nn.functional.binary_cross_entropy_with_logits(logits, torch.from_numpy(right[drawn]))

    return Learner(evidence, 32, 0, 1).fitted(loss, steps, 6e-3, 0.2)


def train_lacking(files: Sequence[Judged]) -> Network:
    known = [one for one in files if one.kind != "others"]
    lacking = np.concatenate([one.lacking for one in known]) * 1.0
    return calibrator(np.concatenate([one.of_parts for one in known]), lacking, np.ones(len(lacking)), c=1)
