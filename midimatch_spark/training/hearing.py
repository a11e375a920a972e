"""Train the networks of `alignment.hearing`, on recordings whose played notes are known."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from midimatch_spark.alignment import hearing
from midimatch_spark.alignment.patches import FRAME_S, Patches, spectra_of
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.features.network import Network
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.recordings import Recording
from midimatch_spark.training.charts import Pair
from midimatch_spark.training.label_learning import Learner
from midimatch_spark.training.note_truth import played_as

_REACH_S = float(hearing.START_STEPS_S[-1])
_DECOYS = 0.05  # the share of notes that are made wrong in each of two ways, since a score has few wrong ones
_DECOY_STEPS = (-12, -12, -7, -5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 7, 12, 12)
_BATCH = 128


class Known(NamedTuple):
    """A recording, its `played` notes, and the files that label it together.

    `kind` is "piano", "chamber", "band" if the one file is what the band played from, or else "others".
    """

    song: str
    kind: str
    recording: Recording
    played: np.ndarray
    pairs: list[Pair]


class Examples(NamedTuple):
    """Notes by steps by values, and notes by the probability of each step and then of none."""

    patches: np.ndarray
    targets: np.ndarray


def start_examples(known: Known, most: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Draw at most `most` notes of each of a recording's files."""
    spectra = spectra_of(known.recording)
    for path, _, alignment in known.pairs:
        notes = _with_decoys(placed_notes(load_midi(path), alignment).notes, rng)
        partners = played_as(notes, known.played, _REACH_S, octaves=spectra.from_samples)
        late_s = known.played["start_s"][partners] - notes["start_s"]
        chosen = rng.permutation(len(notes))[:most]
        steps_s = hearing.start_steps_s(notes[chosen])
        targets = _shared_out((steps_s - (notes["start_s"] + late_s)[chosen, None]) / FRAME_S, partners[chosen] >= 0)
        yield Examples(Patches(spectra, notes).at(chosen, steps_s).astype(np.float16), targets)


def end_examples(known: Known, most: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Draw at most `most` pitched notes that are played, of each of a recording's files. They start where they do."""
    spectra = spectra_of(known.recording)
    for path, _, alignment in known.pairs:
        notes = placed_notes(load_midi(path), alignment).notes
        partners = played_as(notes, known.played, _REACH_S)
        true = known.played[partners]
        usable = (partners >= 0) & ~notes["drum"] & (true["start_s"] < notes["end_s"])
        notes["start_s"] = np.where(usable, true["start_s"], notes["start_s"])
        chosen = rng.permutation(np.flatnonzero(usable))[:most]
        steps_s = hearing.end_steps_s(notes[chosen])
        lengths_s = steps_s - notes["start_s"][chosen, None]
        true_s = (true["end_s"] - true["start_s"])[chosen, None].clip(lengths_s[:, :1], lengths_s[:, -1:])
        apart = np.log(lengths_s / true_s) / np.log(hearing.END_STEPS[1] / hearing.END_STEPS[0])
        targets = _shared_out(apart, np.ones(len(chosen), bool))
        yield Examples(Patches(spectra, notes).at(chosen, steps_s).astype(np.float16), targets)


def trained(
    recordings: Sequence[Known],
    examples: Callable[[Known], Iterator[Examples]],
    rng: np.random.Generator,
    *,
    hidden: int,
    steps: int,
) -> Network:
    """Learn to share out a belief among a patch's steps, and "none"."""
    patches, targets = map(np.concatenate, zip(*(one for known in recordings for one in examples(known)), strict=True))

    def loss(learner: Learner) -> torch.Tensor:
        drawn = rng.integers(len(patches), size=_BATCH)
        logits = torch.nn.functional.pad(learner(torch.from_numpy(patches[drawn]).float())[..., 0], (0, 1))
        return torch.nn.functional.cross_entropy(logits, torch.from_numpy(targets[drawn]))

    sample = patches[rng.integers(len(patches), size=2000)]
    return Learner(sample, hidden, 4, 1).fitted(loss, steps, 6e-3, 0.05)


def _with_decoys(notes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some notes get another pitch. Others are struck again with a later note, when they may still be ringing."""
    is_decoy = (rng.random(len(notes)) < _DECOYS) & ~notes["drum"]
    notes["pitch"] = (notes["pitch"] + is_decoy * rng.choice(_DECOY_STEPS, len(notes))).clip(0, 127)
    again = notes[rng.random(len(notes)) < _DECOYS]
    onsets_s = np.sort(notes["start_s"])
    later = np.searchsorted(onsets_s, again["start_s"] + rng.uniform(0.15, 0.8, len(again))).clip(max=len(notes) - 1)
    later_s = onsets_s[later] - again["start_s"]
    for name in ("start_s", "end_s", "release_s"):
        again[name] += later_s
    return np.concatenate([notes, again])


def _shared_out(steps_apart: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Between the two steps nearest the truth, which keeps its exact time. The last column is for what is not found."""
    shares = (1 - np.abs(steps_apart)).clip(0) * found[:, None]
    return np.column_stack([shares, (1 - shares.sum(axis=1)).clip(0)]).astype(np.float32)
