"""From a recording to the notes in it."""

from importlib import resources
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from midimatch_spark.errors import UnusableFile, naming
from midimatch_spark.features.cqt import log_levels, moving_mean
from midimatch_spark.labels import models
from midimatch_spark.labels.models import CONTEXT, FRAME_S, CqtModel, WindowModel
from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import make_notes
from midimatch_spark.media.weights import parse_weights, read_weights_file

LEVEL_CONTEXT = 257
_CHUNK = 256
_SHORTEST = 3  # frames
_NEW_ONSET = 0.5


def load_model(path: str | Path | None = None) -> tuple[CqtModel | WindowModel, float]:
    """The shipped model, or one from `midimatch train notes`, and its threshold."""
    with naming(path):
        shipped = resources.files("midimatch_spark.labels") / "notes.safetensors"
        weights = parse_weights(read_weights_file(path) if path else shipped.read_bytes(), "notes")
        if weights.about["model"] not in models.MODELS:
            raise UnusableFile(f"a model of an unknown kind, {weights.about['model']!r}. Upgrade midimatch.")
        model = models.new_model(weights.about["model"])
        weights.load_into(model)
    return model, weights.about["threshold"]


def activations(model: CqtModel | WindowModel, audio: str | Path, *, every: int = 1) -> np.ndarray:
    """Frames by 128 notes by (sounding, starting), for one frame in `every`. Only the CQT model finds starts."""
    with torch.inference_mode():
        if isinstance(model, WindowModel):
            samples = np.pad(load_audio(audio, rate=LABEL_RATE), model.window // 2)
            windows = sliding_window_view(samples, model.window)[:: round(FRAME_S * LABEL_RATE) * every]
            sounding = torch.cat([model(torch.tensor(windows[at : at + 32])) for at in range(0, len(windows), 32)])
            return np.stack([sounding.numpy(), np.zeros(sounding.shape, np.float32)], axis=2)
        levels = log_levels(models.fine_levels(load_audio(audio)), context=LEVEL_CONTEXT)
        found = np.zeros((len(levels), 128, 2), np.float32)
        for start in range(0, len(levels), _CHUNK):
            lead = min(start, CONTEXT)
            logits = model(torch.from_numpy(levels[None, start - lead : start + _CHUNK + CONTEXT]))[0, lead:][:_CHUNK]
            found[start : start + _CHUNK, models.LOWEST : models.LOWEST + models.PITCHES] = logits.sigmoid()
        return found[::every]


def notes_from(found: np.ndarray, threshold: float) -> np.ndarray:
    """Runs of frames above the threshold, split where a note is struck again. Sorted by time."""
    sounding, starting = moving_mean(found[..., 0], 3) >= threshold, found[..., 1]
    padded = np.pad(starting, ((1, 1), (0, 0)))
    struck, notes = (starting > _NEW_ONSET) & (starting >= padded[:-2]) & (starting > padded[2:]), []
    for pitch in np.flatnonzero(sounding.any(axis=0)):
        for start, end in np.flatnonzero(np.diff(sounding[:, pitch], prepend=False, append=False)).reshape(-1, 2):
            again = start + _SHORTEST + 1 + np.flatnonzero(struck[start + _SHORTEST + 1 : end - _SHORTEST, pitch])
            if end - start >= _SHORTEST:
                notes += [(first, last, pitch) for first, last in pairwise([start, *again, end])]
    first, last, pitch = np.array(sorted(notes), float).reshape(-1, 3).T
    return make_notes(np.maximum(first - 0.5, 0) * FRAME_S, (last - 0.5) * FRAME_S, pitch)
