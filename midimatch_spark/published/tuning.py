"""The published aligners' parameter space, and how one choice from it does on a corrupted pair."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import kendalltau

from midimatch_spark.alignment.published_dtw import NORMALISATIONS, Signal, warp
from midimatch_spark.features import beats
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.corruption import EASY, HARD, Corrupted, alignment_error, corrupt
from midimatch_spark.settings import AlignSettings

LONGEST_S = 240  # of each MIDI file; a trial's cost grows with the square of this
# The space that *Optimizing DTW-based audio-to-MIDI alignment and matching* searches, as fields of `AlignSettings`.
CHOICES: dict[str, tuple[Any, ...]] = {
    "feature": ("cqt", "chroma"),
    "beats": (False, True),
    "log": (True, False),
    "standardize": (False, True),
    "norm": ("l2", "l1", "max", "none"),
    "metric": ("sqeuclidean", "euclidean", "cityblock", "cosine"),
    "band": (False, True),
}
RANGES = {"penalty": (0, 3), "gully": (0, 1)}


class TuningPair(NamedTuple):
    """A MIDI file's synthesis, that of a corrupted copy which stands for a recording, and their true alignment."""

    easy: bool
    midi: Signal
    audio: Signal
    truth: Corrupted


def tuning_pairs(midi: Midi, rng: np.random.Generator, soundfont: str) -> list[TuningPair]:
    """Make an easy and a hard pair, which hold transforms and beats in place of samples."""
    last_s = max(LONGEST_S, midi.pitched["end_s"].min())  # so that at least one note is kept
    notes = midi.notes[midi.notes["end_s"] <= last_s]
    midi_beats_s = beats.fast_midi_beats(midi)

    def signal(played: np.ndarray, beats_s: np.ndarray | None) -> Signal:
        samples = synthesize(played, soundfont=soundfont)
        if beats_s is None:
            beats_s = beats.fast_audio_beats(beats.onset_envelope(samples), beats.bpm_of(midi_beats_s))
        return Signal(samples[:0], beats_s, {False: Signal(samples).magnitudes(False)})

    score = signal(notes, midi_beats_s[midi_beats_s < notes["end_s"].max()])
    copies = {severity: corrupt(notes, severity, rng) for severity in (EASY, HARD)}
    return [TuningPair(severity is EASY, score, signal(copy.notes, None), copy) for severity, copy in copies.items()]


def suggest(trial: Any) -> AlignSettings:
    """Give the settings of an Optuna trial. A finished trial gives those that it had."""
    chosen = {name: trial.suggest_categorical(name, choices) for name, choices in CHOICES.items()}
    chosen |= {name: trial.suggest_float(name, *span) for name, span in RANGES.items()}
    return AlignSettings(method="dtw", **chosen)


def parameters(settings: AlignSettings) -> dict[str, Any]:
    """Undo `suggest`: give the parameters of a trial that would try these settings."""
    return {name: value for name, value in asdict(settings).items() if name in CHOICES | RANGES}


def outcome(settings: AlignSettings, pair: TuningPair) -> list[float]:
    """Align a pair, and give the mean error in seconds and then the cost under each normalisation."""
    path = warp(pair.midi, pair.audio, settings)
    return [alignment_error(path.midi_s, path.audio_s, pair.truth), *path.costs.tolist()]


def compare_normalisations(outcomes: np.ndarray) -> list[dict[str, Any]]:
    """Say how well each normalisation ranks the pairs by error, best first. `outcomes` has a row for each pair."""
    rows = [
        dict(zip(("penalties", "path_length", "mean_distance"), flags, strict=True))
        | {"kendall_tau": float(np.nan_to_num(kendalltau(outcomes[:, 0], outcomes[:, n]).statistic))}
        for n, flags in enumerate(NORMALISATIONS, 1)
    ]
    return sorted(rows, key=lambda row: -row["kendall_tau"])
