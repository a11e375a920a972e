"""Small songs made from random numbers, for the demo and the tests."""

import numpy as np

from midimatch_spark.media.midi import DRUM_CHANNEL, make_notes

_SCALES = ([0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 10], [0, 2, 3, 5, 7, 9, 10], [0, 2, 4, 5, 7, 9, 10])
_RHYTHMS = ([1, 1, 1, 1], [1.5, 0.5, 1, 1], [0.5, 0.5, 1, 2], [2, 0.5, 0.5, 1], [1, 0.5, 0.5, 0.5, 0.5, 1], [3, 1])


def compose(seed: int, *, bars: int = 20) -> tuple[np.ndarray, float]:
    """Compose a melody (channel 0), chords, a bass line and drums in 4/4. Also gives a beat's length in seconds."""
    rng = np.random.default_rng(seed)
    scale = np.array(_SCALES[rng.integers(4)])
    tonic = rng.integers(55, 66)
    beat_s = round(rng.uniform(0.4, 0.6), 3)
    chords = np.cumsum(rng.choice([1, 3, 4, 5], bars)) % 7

    def part(beats: np.ndarray, lengths: np.ndarray | float, degrees: np.ndarray, **voice: int) -> np.ndarray:
        pitch = tonic + 12 * (degrees // 7) + scale[degrees % 7]
        return make_notes(beats * beat_s, (beats + 0.95 * lengths) * beat_s, pitch, **voice)

    lengths = np.concatenate([_RHYTHMS[n] for n in rng.integers(len(_RHYTHMS), size=bars)])
    beats = np.cumsum(lengths) - lengths
    tune = [7]
    for beat in beats[1:]:
        degree = int(np.clip(tune[-1] + rng.choice([-3, -2, -1, -1, 1, 1, 2, 3]), 3, 13))
        tune.append(degree + int(beat % 2 == 0 and (degree - chords[int(beat // 4)]) % 7 in (1, 3, 6)))
    strokes = np.arange(2 * bars) * 2.0
    pulse = np.arange(4 * bars)
    backing = int(rng.choice([0, 4, 24, 48]))
    walk = rng.choice([0, 0, 2, 4], len(pulse)) * (pulse % 4 > 0)
    parts = [
        part(beats, lengths, np.array(tune), program=int(rng.choice([11, 40, 56, 65, 73])), velocity=100),
        *(
            part(strokes, 2, (np.repeat(chords, 2) + step) % 7, program=backing, channel=1, velocity=70)
            for step in (0, 2, 4)
        ),
        part(pulse, 1, np.repeat(chords, 4) + walk - 14, program=33, channel=2),
        make_notes(pulse * beat_s, (pulse + 0.2) * beat_s, 36 + pulse % 2 * 2, channel=DRUM_CHANNEL, velocity=70),
    ]
    notes = np.concatenate(parts)
    return notes[np.argsort(notes["start_s"], kind="stable")], float(beat_s)


def rearranged(
    notes: np.ndarray, *, semitones: int = 0, stretch: float = 1.0, program: int | None = None
) -> np.ndarray:
    """Move notes to another key and tempo, with `program` playing the melody."""
    notes = notes.copy()
    notes["pitch"][~notes["drum"]] += semitones
    for name in ("start_s", "end_s", "release_s"):
        notes[name] *= stretch
    if program is not None:
        notes["program"][notes["channel"] == 0] = program
    return notes
