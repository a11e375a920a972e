"""A new mix of an example's stems, and an amateur's transcription of its score, for every training step."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.features import cqt, segments
from midimatch_spark.features.roll import SOUNDING, piano_roll
from midimatch_spark.media.midi import make_notes
from midimatch_spark.rendering.performance import BASS, DRUMS, FILLS, HARMONY, MELODY
from midimatch_spark.training.examples import SPARE_BINS, WHOLE, Example

_LEVEL_DB = {MELODY: 1.0, BASS: -1.0, HARMONY: 0.0, FILLS: -3.0, DRUMS: -3.0, WHOLE: 0.0}
_ALL = (MELODY, BASS, HARMONY, FILLS)
_BORROWING = 0.7  # the chance of taking another person's transcription, where there is one
_EVERYONE = [*_ALL, DRUMS, WHOLE]


class Pair(NamedTuple):
    """Sound, notes in the same key, the notes' time at each frame of the sound, and what kind of score it is.

    The sound is CQT magnitudes, or for an analysis its `segment_frames`.
    """

    sound: np.ndarray
    notes: np.ndarray
    times_s: np.ndarray
    kind: str


class Pool:
    """Examples to draw from. Each song is about as likely as another, however many versions and minutes it has."""

    def __init__(self, examples: Sequence[Example]) -> None:
        self.examples = examples
        frames = Counter[str]()
        for example in examples:
            frames[example.song] += example.stems.shape[1]
        # A song of nine times the length counts three times.
        self._shares = np.cumsum([example.stems.shape[1] / frames[example.song] ** 0.5 for example in examples])

    def __bool__(self) -> bool:
        return bool(self.examples)

    def draw(self, rng: np.random.Generator) -> Example:
        """Draw one example."""
        return self.examples[np.searchsorted(self._shares, rng.uniform(0, self._shares[-1]))]


class Augmenter:
    """Draws pairs from aligned examples. `rng` may be replaced at any time."""

    def __init__(self, examples: Sequence[Example], rng: np.random.Generator) -> None:
        self.rng = rng
        scored = [example for example in examples if example.scores]
        self.renders = Pool([example for example in scored if not example.is_real])
        self.records = Pool([example for example in scored if example.is_real and not example.is_analysis])
        self.analyses = Pool([example for example in scored if example.is_analysis])
        self.beds = [example.stems[0] for example in examples if not example.scores and not example.is_analysis]
        self.analysis_beds = [example.stems[0] for example in examples if example.is_analysis]
        self.drums = [example.stems[-1] for example in scored if example.roles[-1] == DRUMS]

    def draw_sound(self, real_share: float) -> Example:
        """Draw a real recording with the chance `real_share`, and else a render, as far as there are both."""
        real = self.records and (not self.renders or self.rng.random() < real_share)
        return (self.records if real else self.renders).draw(self.rng)

    def pair(self, example: Example, frames: int, *, margin_s: float, plain: bool = False) -> Pair:
        """Draw `frames` of sound (or all there is), with the notes to `margin_s` on either side.

        A `plain` pair is a clean mix of every stem, with the very score that was played.
        """
        rng = self.rng
        span, speed, shift = self._cut(example, frames, plain)
        borrowed = not plain and len(example.scores) > 1 and rng.random() < _BORROWING
        score = example.scores[rng.integers(1, len(example.scores)) if borrowed else 0]
        times_s = score.times_s[span]
        near = (score.notes["release_s"] > times_s[0] - margin_s) & (score.notes["start_s"] < times_s[-1] + margin_s)
        notes = score.notes[near]
        roles = score.roles[near]
        during = (notes["start_s"] > times_s[0]) & (notes["start_s"] < times_s[-1])
        kind, mixed, scored = self._casting(example, np.bincount(roles[during], minlength=5), borrowed)
        if plain:
            kind = "faithful"
            mixed = _EVERYONE
            scored = _EVERYONE

        kept = np.isin(roles, scored)
        drums = notes[kept & (roles == DRUMS)]
        kept = kept & (roles != DRUMS)
        notes = notes[kept] if kind in ("faithful", "version") else self._transcribe(notes[kept], roles[kept], kind)
        notes["pitch"] += shift
        notes = np.concatenate([notes, self._redrum(drums) if kind == "amateur" else drums])
        clean = plain or (kind in ("faithful", "solo") and rng.random() < 0.6)
        sound = self._sound(example, span, shift, mixed, clean=clean)
        sound, times_s = (_at_speed(values, speed)[:frames] for values in (sound, times_s))
        return Pair(sound, notes, times_s, kind)

    def real_excerpt(self, example: Example, frames: int, *, plain: bool = False) -> tuple[np.ndarray, np.ndarray, int]:
        """Draw the sound of a real example as `pair` does. Also gives its score's times, and how far the key moved."""
        span, speed, shift = self._cut(example, frames, plain)
        sound = self._sound(example, span, shift, _EVERYONE, clean=plain)
        return _at_speed(sound, speed)[:frames], _at_speed(example.scores[0].times_s[span], speed)[:frames], shift

    def _cut(self, example: Example, frames: int, plain: bool) -> tuple[slice, float, int]:
        """The frames of an excerpt, the speed that they are played at, and the semitones that they move by."""
        rng = self.rng
        speed = float(np.exp(rng.uniform(-0.13, 0.13))) if example.is_real and not plain else 1.0
        start = int(rng.integers(max(example.stems.shape[1] - int(frames * speed), 0) + 1))
        return slice(start, start + int(frames * speed)), speed, int(rng.integers(-4, SPARE_BINS + 1))

    def _sound(self, example: Example, span: slice, shift: int, mixed: list[int], *, clean: bool) -> np.ndarray:
        if example.is_analysis:
            frames = example.stems[0, span].astype(np.float32)
            frames[:, :12] = np.roll(frames[:, :12], shift, axis=1)
            return frames if clean else self._reanalyse(frames)
        magnitudes = self._mix(example, span, mixed, clean=clean or (example.is_real and self.rng.random() < 0.6))
        return np.pad(magnitudes, ((0, 0), (0, 4)))[:, SPARE_BINS - shift :][:, : cqt.BINS]

    def _casting(self, example: Example, counts: np.ndarray, borrowed: bool) -> tuple[str, list[int], list[int]]:
        """The kind of pair, the roles that are in the mix, and those that are in the score."""
        rng = self.rng
        choice = self.rng.random()
        busy = [role for role in _ALL if counts[role] >= 8 and (role in example.roles or example.is_real)]
        if borrowed or (example.is_real and choice < 0.6):
            return "version", _EVERYONE, _EVERYONE
        if MELODY in busy and len(busy) > 1 and (choice > 0.96 if example.is_real else choice < 0.16):
            return "melody", _EVERYONE, [MELODY]
        if choice < 0.27 and busy:
            soloist = [busy[rng.integers(len(busy))]]
            return "solo", soloist, soloist
        if choice < 0.37 or not busy:
            return "faithful", _EVERYONE, _EVERYONE
        shared = HARMONY if HARMONY in busy else busy[0]
        mixed, scored = (
            [role for role in _EVERYONE if role in (shared, WHOLE) or rng.random() > lost] for lost in (0.1, 0.15)
        )
        return "amateur", mixed, scored

    def _redrum(self, drums: np.ndarray) -> np.ndarray:
        """Some of the kit is left out, and the rest is balanced anew."""
        keys, key_of = np.unique(drums["pitch"], return_inverse=True)
        drums["volume"] *= np.exp(self.rng.normal(0, 0.3, len(keys)))[key_of]
        return drums[(self.rng.random(len(keys)) > 0.2)[key_of] & (self.rng.random(len(drums)) > 0.05)]

    def _reanalyse(self, frames: np.ndarray) -> np.ndarray:
        """With another track underneath, another balance of its columns, and now and then no texture."""
        rng = self.rng
        pitches = frames[:, :12]
        if rng.random() < 0.65:
            bed = self.analysis_beds[rng.integers(len(self.analysis_beds))]
            bed = bed.take(np.arange(len(frames)) + rng.integers(len(bed)), axis=0, mode="wrap").astype(np.float32)
            pitches += rng.uniform(0, 0.55) * np.roll(bed[:, :12], rng.integers(12), axis=1)
            pitches /= pitches.max(axis=1, keepdims=True) + 1e-6
            frames[:, segments.TIMBRE] += rng.uniform(0, 0.4) * bed[:, segments.TIMBRE]
        pitches[:] = (pitches * np.exp(rng.normal(0, 0.12, 12))).clip(0, 1) ** np.exp(rng.normal(0, 0.15))
        gains = np.exp(rng.normal(0, 0.25, segments.COLUMNS))
        gains[:12] = gains[segments.ONSET] = gains[segments.HAS_TEXTURE] = 1
        frames *= gains
        frames[:, segments.USUAL_TIMBRE] += rng.normal(0, 0.25, 3) * frames[0, segments.HAS_TEXTURE]
        if rng.random() < 0.05:
            frames[:, segments.HAS_TEXTURE :] = 0
        return frames

    def _transcribe(self, notes: np.ndarray, roles: np.ndarray, kind: str) -> np.ndarray:
        rng = self.rng
        care = 0.3 if kind == "solo" else self.rng.uniform(0.2, 1)
        parts, part_of = np.unique(notes["part"], return_inverse=True)
        lengths_s = notes["end_s"] - notes["start_s"]
        lengths_s *= np.exp(rng.normal(0, 0.4 * care, len(parts)))[part_of]
        jitter_s = rng.normal(0, care, len(notes)) * np.where(roles == MELODY, 0.06, 0.01)
        pedal_s = (notes["release_s"] - notes["end_s"]) * (rng.random() < 0.6)
        notes["start_s"] += jitter_s
        notes["end_s"] = notes["start_s"] + lengths_s
        notes["release_s"] = notes["end_s"] + pedal_s
        notes["pitch"] += rng.choice([-12, 0, 12], len(parts), p=[0.17, 0.68, 0.15])[part_of]
        notes["pitch"] += rng.choice([-3, -2, -1, 1, 2, 3], len(notes)) * (rng.random(len(notes)) < 0.08 * care)
        notes["volume"] *= np.exp(rng.normal(0, 0.3, len(parts)))[part_of]
        if kind == "melody" and len(notes):
            notes["pitch"] += 12 * round((rng.uniform(45, 80) - np.median(notes["pitch"])) / 12)
        if rng.random() < 0.3:  # other instruments
            notes["program"] = rng.choice([0, 0, 4, 25, 48, 52, 65, 73], len(parts))[part_of]
        if rng.random() < 0.4:  # a score with no dynamics
            notes["velocity"] = 90
            notes["volume"] = 1
        backing = roles != MELODY
        if kind == "amateur" and backing.any() and rng.random() < 0.2:
            return np.concatenate([notes[~backing], self._strum(notes[backing])])
        kept = rng.random(len(notes)) > 0.12 * care
        return notes[kept & ((roles != FILLS) | (rng.random(len(parts)) < 0.75)[part_of] | (kind == "solo"))]

    def _strum(self, notes: np.ndarray) -> np.ndarray:
        """The same chords in another voicing and rhythm."""
        rng = self.rng
        first_s = notes["start_s"].min()
        step_s = rng.uniform(0.7, 1.3)
        strokes = int(rng.integers(1, 5))
        notes = notes.copy()
        for name in ("start_s", "end_s", "release_s"):
            notes[name] -= first_s
        sounding = piano_roll(notes, step_s, int(notes["end_s"].max() / step_s) + 1)[..., SOUNDING]
        chords = np.argsort(-cqt.fold_octaves(sounding), axis=1)[:, :3]
        lowest = (sounding > 0.4 * sounding.max(axis=1, keepdims=True)).argmax(axis=1) % 12
        step = np.repeat(np.flatnonzero(sounding.any(axis=1)), strokes)
        start_s = first_s + (step + np.arange(len(step)) % strokes / strokes) * step_s
        end_s = start_s + step_s / strokes * rng.uniform(0.5, 1)
        base = rng.integers(50, 64)
        voices = [make_notes(start_s, end_s, base + (voice - base) % 12, channel=14) for voice in chords[step].T]
        if rng.random() < 0.3:  # an arpeggio
            voices = [voice[n::3] for n, voice in enumerate(voices)]
        bass = make_notes(start_s, end_s, 31 + (lowest[step] - 31) % 12, program=33, channel=15)
        return np.concatenate([*voices, bass[:: rng.integers(1, 3)]])

    def _mix(self, example: Example, span: slice, mixed: list[int], *, clean: bool) -> np.ndarray:
        rng = self.rng
        gains_db = np.array([_LEVEL_DB[role] for role in example.roles]) + rng.normal(0, 3.5, len(example.roles))
        gains = (10 ** (gains_db / 10) * np.isin(example.roles, mixed)).astype(np.float32)
        power = np.tensordot(gains, np.square(example.stems[:, span], dtype=np.float32), 1)
        level = power.mean() + 1e-6
        if not clean:
            extras = ((self.drums, 0.15 if DRUMS in example.roles else 0.5, -10, 0), (self.beds, 0.65, -18, -4))
            for stems, chance, least_db, most_db in extras:
                if stems and rng.random() < chance:
                    other = stems[rng.integers(len(stems))]
                    other = other.take(np.arange(len(power)) + rng.integers(len(other)), axis=0, mode="wrap")
                    other = np.roll(np.square(other, dtype=np.float32), rng.integers(-3, 4), axis=1)
                    power += other * (level * 10 ** (rng.uniform(least_db, most_db) / 10) / (other.mean() + 1e-3))
        bins = np.linspace(0, 1, power.shape[1])
        hiss = level * 10 ** (rng.uniform(-5, -2.5 if clean else -0.8) + rng.uniform(-1, 1) * (bins - 0.5))
        power += hiss.astype(np.float32) * rng.standard_exponential(power.shape, np.float32)
        equaliser_db = np.interp(bins, np.linspace(0, 1, 7), rng.normal(0, 4, 7)) + rng.normal(2, 7) * bins
        equaliser_db -= (rng.random() < 0.2) * np.maximum(rng.uniform(0.1, 0.4) - bins, 0) * 80  # a small speaker
        compression = (cqt.moving_mean(power.mean(axis=1), 5) + 0.01 * level) ** -rng.uniform(0, 0.25)
        return np.sqrt(power) * (10 ** (equaliser_db / 20)).astype(np.float32) * compression[:, None]


def _at_speed(frames: np.ndarray, speed: float) -> np.ndarray:
    """By linear interpolation along the first axis."""
    if speed == 1:
        return frames
    at = np.arange(0, len(frames) - 1, speed)
    before = at.astype(int)
    late = (at - before).astype(np.float32).reshape(-1, *[1] * (frames.ndim - 1))
    return frames[before] + late * (frames[before + 1] - frames[before])
