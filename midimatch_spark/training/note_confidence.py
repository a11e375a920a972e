"""Train the networks of `labels.notes`: a note's confidence, and whether the recording lacks a part."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from midimatch_spark.alignment.hearing import TOLERANCE_S
from midimatch_spark.alignment.patches import spectra_of
from midimatch_spark.features.network import Network, Networks
from midimatch_spark.labels import notes
from midimatch_spark.labels.audio_features import audio_features
from midimatch_spark.labels.labelling import reading_of
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.labels.votes import arrangements_of
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi, sounding_pitch
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training.charts import accepted_pairs, kept
from midimatch_spark.training.folds import calibrated
from midimatch_spark.training.hearing import Known
from midimatch_spark.training.label_learning import Learner, calibrator
from midimatch_spark.training.label_truth import calibration
from midimatch_spark.training.melody import Song, sung_truth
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
    pairs = [(load_midi(pair.path), pair.alignment) for pair in known.pairs]
    readings = [reading_of(*pair, audio, shipped_networks()) for pair in pairs]
    files = [notes.listened(*pair, one.places, spectra, networks) for pair, one in zip(pairs, readings, strict=True)]
    arrangements = arrangements_of([reading.transcription for reading in readings])
    for n, own in enumerate(files):
        right = played_as(own.notes, known.played, TOLERANCE_S) >= 0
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


def parts_on_records(file: Matcher, data: Path, work: Path, networks: Networks) -> Iterator[np.ndarray]:
    """The evidence for the parts of each transcription of a real record. A record has nearly all of those parts."""
    folder = data / "records/train"
    for row in pd.read_csv(folder / "truth.csv").query("kind == 'clip'").itertuples():
        samples = load_audio(folder / row.audio)
        name = f"records/{Path(row.audio).stem}-{Path(row.midi).stem}.pickle"
        for path, _, alignment in kept(work / name, partial(accepted_pairs, file, samples, {folder / row.midi})):
            yield notes.part_evidence(notes.listened(load_midi(path), alignment, [], spectra_of(samples), networks))[0]


def train_lacking(files: Sequence[Judged], on_records: Sequence[np.ndarray]) -> Network:
    """Real drums and basses are harder to hear than a soundfont's, so the real records teach caution."""
    known = [one for one in files if one.kind != "others"]
    evidence = np.concatenate([*(one.of_parts for one in known), *on_records])
    lacking = np.concatenate([*(one.lacking for one in known), *(np.zeros(len(one)) for one in on_records)])
    return calibrator(evidence, lacking, np.ones(len(lacking)), c=1)


def train_in_analysis(songs: Sequence[Song], networks: Networks) -> Network:
    """The only notes that are known of real analyses are the sung ones. An imitated analysis is far easier to read."""
    rows = []
    for song in songs:
        spectra = spectra_of(song.analysis)
        pairs = zip(song.pairs, song.readings, strict=True)
        files = [notes.listened(*pair, reading.places, spectra, networks) for pair, reading in pairs]
        arrangements = arrangements_of([reading.transcription for reading in song.readings])
        for line in song.tunes():
            own = files[line.file]
            mine = own.notes["part"] == line.part
            evidence = notes.note_evidence(own, notes.other_arrangements(files, arrangements, line.file))[mine]
            right, counts = sung_truth(own.notes["start_s"][mine], sounding_pitch(own.notes[mine]), song.sung)
            rows.append((evidence, right, counts / len(files)))
    return calibrated("notes_in_analysis", rows, c=0.001)["notes_in_analysis_confidence"]


def report(files: Sequence[Judged], networks: Networks) -> None:
    """Print how well the confidences foretell what is right, for each kind of file, and then for the parts."""
    for kind in _COUNTS:
        if mine := [one for one in files if one.kind == kind]:
            right = np.concatenate([one.right for one in mine])
            confidence = networks["notes"].probabilities(np.concatenate([one.of_notes for one in mine]))
            calibration(f"notes, {kind}", confidence, right, np.ones(len(right)))
    if known := [one for one in files if one.kind != "others"]:
        lacking = np.concatenate([one.lacking for one in known])
        chances = networks["lacking"].probabilities(np.concatenate([one.of_parts for one in known]))
        calibration("lacking parts", chances, lacking, np.ones(len(lacking)))
