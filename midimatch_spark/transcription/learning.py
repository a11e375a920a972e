"""Train a note model, pick its threshold on held-out recordings, and measure it.

`scores` and `labels` are frames by 128 pitches: the model's numbers, and whether the pitch really sounds.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from midimatch_spark.errors import research_module
from midimatch_spark.features.cqt import frequency
from midimatch_spark.training.loop import best_device, fit
from midimatch_spark.transcription.dataset import Labelled
from midimatch_spark.transcription.models import FRAME_S, LABEL_HOP, NoteModel, new_model
from midimatch_spark.transcription.transcribe import activations

_CHECKED_BATCHES = 10  # the same ones at every check, so that the losses can be compared
_MOST_SCORED = 4000  # frames of held-out audio, for the slow raw-audio models
_MIR_EVAL_HZ = (20, 5000)  # it refuses frequencies outside these
_PLOTTED = (6, 4)  # rows and columns of filters


def train_notes(
    name: str, training: Sequence[Labelled], held_out: Sequence[Labelled], work: Path, *, steps: int, seed: int
) -> NoteModel:
    """Train the model called `name` on the CPU, and give it as at its lowest held-out loss. It resumes from `work`."""
    torch.manual_seed(seed)
    model = new_model(name).to(best_device())
    loss, held_out_loss = model.loss_on(training, work), model.loss_on(held_out, work)

    def validate() -> float:
        return float(np.mean([held_out_loss(np.random.default_rng(n), 1).item() for n in range(_CHECKED_BATCHES)]))

    checkpoint = work / "checkpoint.pt"
    fit(model, model.optimizers(), loss, validate, steps=steps, seed=seed, checkpoint=checkpoint, check_every=500)
    return model.cpu()


def predictions(model: NoteModel, recordings: Sequence[Labelled]) -> tuple[np.ndarray, np.ndarray]:
    """Give scores and labels, frames by 128, on an even sample of the recordings' labelled frames."""
    every = sum(recording.length for recording in recordings) // (LABEL_HOP * _MOST_SCORED) + 1
    scores, labels = [], []
    for recording in recordings:
        sounding = activations(model, recording.audio, every=every)[..., 0]
        centres = np.arange(len(sounding)) * LABEL_HOP * every
        known = recording.known(centres)
        scores.append(sounding[known])
        labels.append(recording.sounding(centres)[known])
    return np.concatenate(scores), np.concatenate(labels)


def precision_recall(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the precision and the recall at each threshold, from the highest down, and give those too."""
    order = np.argsort(-scores, axis=None, kind="stable")
    hits = np.cumsum(labels.ravel()[order])
    return hits / np.arange(1, len(hits) + 1), hits / max(hits[-1], 1), scores.ravel()[order]


def best_threshold(scores: np.ndarray, labels: np.ndarray) -> float:
    """Find the score from which to count a note as sounding, for the highest F1."""
    precision, recall, thresholds = precision_recall(scores, labels)
    f1 = 2 * precision * recall / (precision + recall + 1e-12)
    return float(thresholds[f1.argmax()])


def measures(scores: np.ndarray, labels: np.ndarray, threshold: float) -> dict[str, float]:
    """Compute the frame measures, then mir_eval's multi-pitch ones, by name."""
    predicted = scores >= threshold
    hits, guessed, actual = (int(np.count_nonzero(flags)) for flags in (labels & predicted, predicted, labels))
    precisions, recalls, _ = precision_recall(scores, labels)
    found = {
        "precision": hits / max(guessed, 1),
        "recall": hits / max(actual, 1),
        "f1": 2 * hits / max(guessed + actual, 1),
        "average precision": float(precisions @ np.diff(recalls, prepend=0)),
    }
    times_s, hertz = np.arange(len(scores)) * FRAME_S, frequency(np.arange(128.0)).clip(*_MIR_EVAL_HZ)
    reference, estimate = ([hertz[row] for row in flags] for flags in (labels, predicted))
    multipitch = research_module("mir_eval").multipitch.evaluate(times_s, reference, times_s, estimate)
    return found | {f"mir_eval {name.lower()}": float(value) for name, value in multipitch.items()}


def plot(model: NoteModel, scores: np.ndarray, labels: np.ndarray, stem: Path) -> list[Path]:
    """Draw the precision-recall curve and the first layer's filters beside `stem`, and return the two files."""
    from matplotlib.figure import Figure

    curve = Figure(figsize=(5, 5), layout="tight")
    precision, recall, _ = precision_recall(scores, labels)
    corners = np.flatnonzero(np.diff(recall, prepend=0))
    curve.subplots().plot(recall[corners], precision[corners])
    curve.axes[0].set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.01), title=model.name)

    layer = Figure(figsize=(12, 7), layout="tight")
    filters, across = model.first_layer()
    panels = layer.subplots(*_PLOTTED).flatten()
    strengths = np.linalg.norm(filters.reshape(len(filters), -1), axis=1)
    for axes, n in zip(panels, np.sort(np.argsort(-strengths)[: len(panels)]), strict=True):
        if filters[n].ndim == 2:
            axes.imshow(filters[n], cmap="RdBu_r", norm="linear", aspect="auto")
        else:
            axes.plot(filters[n], linewidth=0.6)
        axes.set(xticks=[], yticks=[], ylabel=n)
    layer.suptitle(f"{model.name}: the strongest filters, across {across}")

    paths = [stem.with_suffix(".precision-recall.png"), stem.with_suffix(".filters.png")]
    for figure, path in zip((curve, layer), paths, strict=True):
        figure.savefig(path)
    return paths
