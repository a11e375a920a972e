"""Two solo pieces on one song's chords, such as a dance and its variation. They are the hardest wrong pair."""

from collections.abc import Sequence

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.features.roll import SOUNDING, piano_roll
from midimatch_spark.media.midi import CONTROL, make_notes
from midimatch_spark.rendering.performance import MELODY, play

_STEPS = 96  # chords in a piece
_CLIP_S = 30.0


def variations(notes: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Make two solo pieces that follow one outline, and fill the time between its notes in their own ways."""
    step_s = rng.uniform(0.6, 1.4)
    turns = int(rng.integers(1, 3))  # of the outline, for each chord
    sounding = cqt.fold_octaves(piano_roll(notes, step_s, int(notes["end_s"].max() / step_s) + 1)[..., SOUNDING])
    sounding = sounding[sounding.any(axis=1)]
    chords = np.argsort(-sounding, axis=1)[:, :3].take(np.arange(_STEPS * turns) // turns, axis=0, mode="wrap")
    scale = np.argsort(-sounding.sum(axis=0))[:7]
    middle = int(rng.integers(52, 76))
    outline = [_near(middle + rng.normal(0, 4), chord) for chord in chords]
    fills = rng.choice([2, 3, 4, 6] if turns == 1 else [1, 2, 3, 4], 2, replace=False)
    return [_line(outline, chords, scale, int(count), step_s / turns, rng) for count in fills]


def performed(notes: np.ndarray, soundfonts: Sequence[str], rng: np.random.Generator) -> np.ndarray:
    """CQT magnitudes of a clip of the piece, played alone with rubato and a few slips."""
    score_s = np.arange(0, notes["end_s"].max() + 2, 2)
    notes = notes[rng.random(len(notes)) > 0.03]
    played_s = np.cumsum(2 * np.exp(rng.normal(0, 0.2) + rng.normal(0, rng.uniform(0.02, 0.15), len(score_s))))
    played_s -= rng.uniform(played_s[0], max(played_s[-1] - _CLIP_S, played_s[0]))
    for name in ("start_s", "end_s", "release_s"):
        notes[name] = np.interp(notes[name], score_s, played_s)
    notes = notes[(notes["end_s"] > 0) & (notes["start_s"] < _CLIP_S)]
    samples = play(notes, np.zeros(0, CONTROL), MELODY, _CLIP_S, str(rng.choice(soundfonts)), rng, recast=1, sung=0.15)
    hiss = rng.normal(0, samples.std() * 10 ** rng.uniform(-2.5, -0.7), len(samples))
    return cqt.cqt((samples + hiss).astype(np.float32), tuning=rng.normal(0, 0.1))


def _line(
    outline: Sequence[int], chords: np.ndarray, scale: np.ndarray, count: int, step_s: float, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` notes for each of the outline's, some of which get a double stop."""
    passing = rng.uniform(0, 0.6)
    held = rng.uniform(0, 0.2)
    stopped = rng.choice([0, 0, 0.3, 0.8])
    line: list[tuple[float, int]] = []
    stops: list[tuple[float, int]] = []
    for step, (pitch, chord) in enumerate(zip(outline, chords, strict=True)):
        line.append((step, pitch))
        if rng.random() < stopped:
            stops += [(step, _near(pitch - below, chord)) for below in (8, 15)[: rng.integers(1, 3)]]
        for n in range(1, count):
            way = np.sign(outline[step] - pitch + rng.normal(0, 4))
            pitch = _near(pitch + 2 * way, scale) if rng.random() < passing else _near(pitch + 4 * way, chord)
            if rng.random() > held:
                line.append((step + n / count, pitch))
    starts, pitches = np.array(line).T
    parts = [make_notes(starts * step_s, np.append(starts[1:], len(outline)) * step_s, pitches)]
    if stops:
        starts, pitches = np.array(stops).T
        parts.append(make_notes(starts * step_s, (starts + rng.uniform(0.3, 1)) * step_s, pitches))
    return np.sort(np.concatenate(parts), order="start_s")


def _near(pitch: float, classes: np.ndarray) -> int:
    """The nearest pitch of one of the pitch classes."""
    gaps = (classes - pitch + 6) % 12 - 6
    return round(pitch + gaps[np.argmin(np.abs(gaps))])
