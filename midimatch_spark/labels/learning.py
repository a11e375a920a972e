"""Train a note model, pick its threshold on held-out recordings, and measure it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch.nn import functional

from midimatch_spark.errors import research_module
from midimatch_spark.features.cqt import frequency, log_levels
from midimatch_spark.hashing.towers import low_precision
from midimatch_spark.labels import models
from midimatch_spark.labels.dataset import Labelled, NoteWindows
from midimatch_spark.labels.models import FRAME_S, CqtModel, WindowModel
from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.labels.transcribe import LEVEL_CONTEXT, activations
from midimatch_spark.media.audio import load_audio
from midimatch_spark.training.loop import Loss, best_device, fit, muon_and_adam
from midimatch_spark.training.songs import song_number

_STEP = round(FRAME_S * LABEL_RATE)
_FRAMES, _EXCERPTS = 48, 8  # in a batch of the CQT model
_MOST_SCORED = 4000  # frames of held-out audio, for the slow raw-audio models


def train_notes(
    name: str, training: Sequence[Labelled], held_out: Sequence[Labelled], work: Path, *, steps: int, seed: int
) -> CqtModel | WindowModel:
    torch.manual_seed(seed)
    model = models.new_model(name).to(best_device())
    if isinstance(model, CqtModel):
        loss, check = (_cqt_loss(model, recordings, work) for recordings in (training, held_out))
        optimizers = muon_and_adam(model, 5e-3)
    else:
        loss, check = (_window_loss(model, recordings) for recordings in (training, held_out))
        optimizers = [torch.optim.Adam(model.parameters(), 1e-3 if model.filters else 2e-3)]

    def validate() -> float:
        return float(np.mean([check(np.random.default_rng(n), 1).item() for n in range(10)]))

    fit(model, optimizers, loss, validate, steps=steps, seed=seed, checkpoint=work / "checkpoint.pt", check_every=500)
    return model.cpu()


def _window_loss(model: WindowModel, recordings: Sequence[Labelled]) -> Loss:
    windows = NoteWindows(recordings, window=model.window)

    def loss(rng: np.random.Generator, _: float) -> torch.Tensor:
        items = [windows[n] for n in rng.integers(len(windows), size=16 if model.name == "cnn" else 64)]
        samples, notes = (torch.stack(column).to(best_device()) for column in zip(*items, strict=True))
        with low_precision():
            predicted = model(samples)
        return (predicted.float() - notes).square().sum(1).mean()

    return loss


def _cqt_loss(model: CqtModel, recordings: Sequence[Labelled], work: Path) -> Loss:
    """The transforms are kept on disk and mapped, so that MusicNet's 34 hours need not fit in memory."""
    files = [work / f"cqt-{song_number(str(recording.audio)):x}.npy" for recording in recordings]
    for recording, file in zip(recordings, files, strict=True):
        if not file.exists():
            magnitudes = models.fine_levels(load_audio(recording.audio))
            np.save(work / "part.npy", (magnitudes / (magnitudes.mean() + 1e-9)).astype(np.float16))
            (work / "part.npy").replace(file)
    lengths, reach = np.array([recording.length for recording in recordings]), LEVEL_CONTEXT // 2

    def excerpt(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        n = rng.choice(len(files), p=lengths / lengths.sum())
        whole = np.load(files[n], mmap_mode="r")
        frames = (rng.integers(max(len(whole) - _FRAMES, 1)) + np.arange(_FRAMES)).clip(max=len(whole) - 1)
        low = max(frames[0] - reach, 0)
        shift, bins = int(rng.integers(-2, 3)), np.linspace(0, 1, whole.shape[1])
        # Real instruments have weak fundamentals and strong formants that a soundfont's few samples do not cover.
        gain_db = np.interp(bins, np.linspace(0, 1, 16), rng.normal(0, 4.5, 16)) + rng.normal(0, 9) * bins
        magnitudes = np.roll(whole[low : frames[-1] + reach].astype(np.float32), 3 * shift, axis=1)
        levels = log_levels(magnitudes * (10 ** (gain_db / 20)).astype(np.float32), context=LEVEL_CONTEXT)[frames - low]
        starts = np.zeros((_FRAMES, 128), bool)
        at = np.rint(recordings[n].labels[:, 0] / _STEP).astype(int) - frames[0]
        inside = (at >= 0) & (at < _FRAMES)
        starts[at[inside], recordings[n].labels[inside, 2]] = True
        targets = np.stack([recordings[n].sounding(frames * _STEP), maximum_filter1d(starts, 3, axis=0)], axis=2)
        return levels, targets[:, models.LOWEST - shift :][:, : models.PITCHES], recordings[n].known(frames * _STEP)

    def loss(rng: np.random.Generator, _: float) -> torch.Tensor:
        columns = zip(*(excerpt(rng) for _ in range(_EXCERPTS)), strict=True)
        levels, targets, known = (
            torch.tensor(np.stack(column), dtype=torch.float32, device=best_device()) for column in columns
        )
        with low_precision():
            logits = model(levels)
        return functional.binary_cross_entropy_with_logits(logits, targets, known[..., None, None]) * models.PITCHES

    return loss


def predictions(model: CqtModel | WindowModel, recordings: Sequence[Labelled]) -> tuple[np.ndarray, np.ndarray]:
    """Scores and labels, frames by 128, on an even sample of the recordings' frames."""
    every, scores, labels = sum(one.length for one in recordings) // (_STEP * _MOST_SCORED) + 1, [], []
    for recording in recordings:
        found = activations(model, recording.audio, every=every)[..., 0]
        centres = np.arange(len(found)) * _STEP * every
        scores.append(found[recording.known(centres)])
        labels.append(recording.sounding(centres)[recording.known(centres)])
    return np.concatenate(scores), np.concatenate(labels)


def precision_recall(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Precision, recall and threshold, from the highest threshold down."""
    order = np.argsort(-scores, axis=None, kind="stable")
    hits = np.cumsum(labels.ravel()[order])
    return hits / np.arange(1, len(hits) + 1), hits / max(hits[-1], 1), scores.ravel()[order]


def best_threshold(scores: np.ndarray, labels: np.ndarray) -> float:
    precision, recall, thresholds = precision_recall(scores, labels)
    return float(thresholds[np.argmax(precision * recall / (precision + recall + 1e-12))])


def measures(scores: np.ndarray, labels: np.ndarray, threshold: float) -> dict[str, float]:
    """Frame measures, then mir_eval's multi-pitch ones."""
    precisions, recalls, _ = precision_recall(scores, labels)
    times_s, hertz = np.arange(len(scores)) * FRAME_S, frequency(np.arange(128.0)).clip(20, 5000)  # mir_eval's range
    reference, estimate = ([hertz[row] for row in flags] for flags in (labels, scores >= threshold))
    hits = np.count_nonzero(labels & (scores >= threshold))
    predicted, written = int(np.count_nonzero(scores >= threshold)), int(np.count_nonzero(labels))
    found = {"precision": hits / max(predicted, 1), "recall": hits / max(written, 1)}
    found |= {
        "f1": 2 * hits / max(predicted + written, 1),
        "average precision": precisions @ np.diff(recalls, prepend=0),
    }
    multipitch = research_module("mir_eval").multipitch.evaluate(times_s, reference, times_s, estimate)
    return {
        name: float(value)
        for name, value in (found | {f"mir_eval {k.lower()}": v for k, v in multipitch.items()}).items()
    }


def plot(model: CqtModel | WindowModel, scores: np.ndarray, labels: np.ndarray, stem: Path) -> list[Path]:
    """The precision-recall curve, and the first layer's weights."""
    from matplotlib.figure import Figure

    precision, recall, _ = precision_recall(scores, labels)
    curve, filters = Figure(figsize=(5, 5), layout="tight"), Figure(figsize=(12, 7), layout="tight")
    corners = np.flatnonzero(np.diff(recall, prepend=0))
    curve.subplots().plot(recall[corners], precision[corners])
    curve.axes[0].set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.01), title=model.name)
    weights = (model.filters or model.notes).weight.detach().numpy()
    strongest = np.sort(np.argsort(-np.linalg.norm(weights, axis=1))[:24])
    for axes, n in zip(filters.subplots(6, 4).flat, strongest, strict=True):
        if isinstance(model, CqtModel):
            axes.imshow(weights[n].reshape(-1, 5).T, cmap="RdBu_r", norm="linear", aspect="auto")
        else:
            axes.plot(weights[n] if model.filters else weights[n, :256], linewidth=0.6)
        axes.set(xticks=[], yticks=[], ylabel=n)
    across = "harmonics" if isinstance(model, CqtModel) else "samples" if model.filters else "frequency, to 5.5 kHz"
    filters.suptitle(f"{model.name}: the strongest filters, across {across}")
    paths = [stem.with_suffix(".precision-recall.png"), stem.with_suffix(".filters.png")]
    for figure, path in zip((curve, filters), paths, strict=True):
        figure.savefig(path)
    return paths
