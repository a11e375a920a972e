"""Pairs whose true alignment is known: a MIDI file, and a render of a corrupted copy of it."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.structure import rising

CLIPPED_S = 0.5  # every larger error is as wrong as this one


class Severity(NamedTuple):
    """How badly a MIDI file is corrupted."""

    warp_s: float
    lost_part: float
    velocity: float


EASY = Severity(5, 0.1, 0.2)
HARD = Severity(20, 0.5, 1.0)


class Corrupted(NamedTuple):
    """The corrupted notes, and times in the original that correspond to times in them."""

    notes: np.ndarray
    original_s: np.ndarray
    corrupted_s: np.ndarray


def corrupt(notes: np.ndarray, severity: Severity, rng: np.random.Generator) -> Corrupted:
    """Warp the time, crop the ends, cut a bar, lose parts, and change programs and velocities."""
    duration_s = notes["end_s"].max()
    original_s = np.linspace(0, duration_s, 2000)
    # The inverse transform of a Gaussian spectrum that decays exponentially. Its constant term only shifts.
    harmonics = np.arange(1, 12)[:, None]
    waves = (
        rng.normal(0, severity.warp_s, harmonics.shape)
        * np.exp(-harmonics)
        * np.cos(np.pi * harmonics * original_s / duration_s)
    )
    advances = np.maximum(np.diff(original_s + waves.sum(axis=0), prepend=waves[:, 0].sum()), 0.2 * original_s[1])
    share = original_s / duration_s
    cut = rng.uniform(0.1, 0.89)
    gone = ((share < 0.1) & (rng.random() < 0.5)) | ((share > 0.9) & (rng.random() < 0.5))
    gone |= (share > cut) & (share < cut + 0.01) & (rng.random() < 0.1)
    corrupted_s = np.cumsum(advances * ~gone)

    parts = np.unique(notes["part"])
    kept = rng.random(len(parts)) > severity.lost_part
    kept[np.searchsorted(parts, rng.choice(notes["part"][~notes["drum"]]))] |= not np.isin(
        notes["part"][~notes["drum"]], parts[kept]
    ).any()
    notes = notes[np.isin(notes["part"], parts[kept]) & (np.interp(notes["start_s"], original_s, gone) < 0.5)]
    for name in ("start_s", "end_s", "release_s"):
        notes[name] = np.interp(notes[name], original_s, corrupted_s)
    steps = rng.choice([-1, 1], len(parts))[np.searchsorted(parts, notes["part"])]
    notes["program"] = np.where(notes["drum"], notes["program"], np.clip(notes["program"] + steps, 0, 127))
    notes["velocity"] = np.clip(notes["velocity"] * rng.normal(1, severity.velocity, len(notes)), 1, 127)
    return Corrupted(notes, original_s[~gone], rising(corrupted_s[~gone], 1e-6))


def alignment_error(midi_s: np.ndarray, audio_s: np.ndarray, truth: Corrupted) -> float:
    """Measure how far a path is from the truth on average, in seconds of the original."""
    return float(np.minimum(np.abs(midi_s - np.interp(audio_s, truth.corrupted_s, truth.original_s)), CLIPPED_S).mean())
