"""A MIDI file played as a band might record it: other instruments, loose timing, a singer, a room, a codec."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import soundfile
from scipy.signal import oaconvolve

from midimatch_spark.features.roll import alone
from midimatch_spark.media import smf
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import CONTROL, Midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.singer import sing

MELODY, BASS, HARMONY, FILLS, DRUMS = range(5)
_SHORTEST_TAKE_S = 14
PROGRAMS = {
    MELODY: [0, 22, 24, 27, 29, 30, 40, 40, 40, 41, 42, 52, 53, 54, 56, 57, 60, 64, 65, 66, 68, 70, 71, 73, 80, 81],
    BASS: [32, 33, 34, 35, 36, 38, 39, 42, 43, 58, 70],
    HARMONY: [0, 0, 1, 4, 5, 6, 16, 18, 19, 21, 24, 25, 25, 26, 27, 27, 28, 29, 30, 46, 48, 49, 50, 52, 61, 71, 89],
    FILLS: list(range(112)),
}


def roles(notes: np.ndarray) -> np.ndarray:
    """Guess what each note's part does in the arrangement."""
    found = np.full(len(notes), FILLS)
    single = alone(notes)
    tunes = {}
    beds = {}
    for part in np.unique(notes["part"][~notes["drum"]]):
        mine = notes["part"] == part
        pitch = notes["pitch"][mine]
        lengths_s = np.minimum(notes["end_s"][mine] - notes["start_s"][mine], 1)
        if np.median(pitch) < 48:
            found[mine] = BASS
            continue
        stepwise = np.mean(np.abs(np.diff(pitch, prepend=pitch[0])) <= 4)
        tunes[part] = single[mine].mean() ** 3 * stepwise**2 * np.sqrt(lengths_s.sum()) * min(len(set(pitch)), 8)
        beds[part] = lengths_s.sum()
    for role, scores in ((HARMONY, beds), (MELODY, tunes)):
        if scores:
            found[notes["part"] == max(scores, key=scores.__getitem__)] = role
    found[notes["drum"]] = DRUMS
    return found


class Take:
    """A random stretch of a MIDI file at a random tempo. Its `notes` count time from that stretch's start."""

    def __init__(self, midi: Midi, most_s: float, rng: np.random.Generator) -> None:
        self.stretch = np.exp(rng.normal(0, 0.12))
        first_s = midi.pitched["start_s"][0]
        self.start_s = rng.uniform(first_s, max(midi.duration_s - most_s / self.stretch, first_s))
        self.duration_s = min(most_s, (midi.duration_s - self.start_s) * self.stretch)
        self.notes = midi.notes.copy()
        self.controls = midi.controls.copy()
        self.roles = roles(midi.notes)
        for name in ("start_s", "end_s", "release_s"):
            self.notes[name] = (self.notes[name] - self.start_s) * self.stretch
        self.controls["time_s"] = (self.controls["time_s"] - self.start_s) * self.stretch
        self.in_take = (self.notes["end_s"] > 0) & (self.notes["start_s"] < self.duration_s)
        self.present = np.unique(self.roles[self.in_take])
        self.usable = self.duration_s >= _SHORTEST_TAKE_S and (self.present != DRUMS).any()
        self._recast = 0.7 if len(np.unique(midi.pitched["program"])) == 1 else 0.35

    def stems(self, soundfonts: Sequence[str], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Render the samples of each role that is `present`."""
        for role in self.present:
            part = self.notes[self.in_take & (self.roles == role)]
            controls = self.controls[
                np.isin(16 * self.controls["port"] + (self.controls["status"] & 0xF), part["channel"])
            ]
            yield play(part, controls, role, self.duration_s, str(rng.choice(soundfonts)), rng, recast=self._recast)


def play(
    notes: np.ndarray,
    controls: np.ndarray,
    role: int,
    duration_s: float,
    soundfont: str,
    rng: np.random.Generator,
    *,
    recast: float,
    sung: float = 0.6,
) -> np.ndarray:
    """Render one role. `recast` is the chance of another instrument, and `sung` the chance that a melody is sung."""
    notes = notes.copy()
    length = round(duration_s * RATE)
    if role == MELODY and rng.random() < sung:
        return in_a_room(sing(notes, length, rng), rng)
    notes["start_s"] += rng.normal(0, rng.uniform(0, 0.025), len(notes))
    notes["velocity"] = np.clip(notes["velocity"] * rng.normal(1, 0.12, len(notes)), 10, 127)
    if role != DRUMS and rng.random() < recast:
        notes["program"] = rng.choice(PROGRAMS[role])
        notes["end_s"] = notes["release_s"]
        controls = controls[controls["a"] != 64]
    if role == MELODY and rng.random() < 0.6:
        controls = np.concatenate([controls, vibrato(int(notes["channel"][0]), duration_s, rng)])
    samples = synthesize(notes, controls, end_s=duration_s, soundfont=soundfont)
    if rng.random() < 0.15:  # an overdriven amplifier, or a limiter
        samples = np.tanh(samples * rng.uniform(0.5, 2) / (samples.std() + 1e-9)) * samples.std()
    samples = in_a_room(samples, rng)
    return _through_a_codec(samples, rng) if rng.random() < 0.05 else samples


def vibrato(channel: int, duration_s: float, rng: np.random.Generator) -> np.ndarray:
    """Make pitch bends that give a channel a vibrato of changing depth."""
    time_s = np.arange(0, duration_s, 0.025)
    depth = np.interp(time_s, np.arange(0, duration_s, 0.5), rng.uniform(0, 0.35, int(np.ceil(duration_s / 0.5))))
    wheel = (8192 + 4096 * depth * np.sin(2 * np.pi * rng.uniform(5, 7) * time_s)).astype(int)
    bends = np.zeros(len(time_s), CONTROL)
    bends["time_s"] = time_s
    bends["status"] = smf.BEND | channel % 16
    bends["a"] = wheel & 127
    bends["b"] = wheel >> 7
    bends["port"] = channel // 16
    return bends


def in_a_room(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add the reverberation of a random room."""
    decay_s = rng.uniform(0.2, 2.2)
    time_s = np.arange(int(decay_s * RATE)) / RATE
    response = (rng.normal(size=len(time_s)) * 10 ** (-3 * time_s / decay_s)).astype(np.float32)
    response *= 10 ** rng.uniform(-1.2, 0.1) / np.linalg.norm(response)
    response[0] = 1
    return oaconvolve(samples, response)[: len(samples)]


def _through_a_codec(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    peak = np.abs(samples).max() + 1e-9
    file = io.BytesIO()
    soundfile.write(file, 0.8 * samples / peak, RATE, format="MP3", compression_level=rng.uniform(0.6, 0.95))
    file.seek(0)
    decoded = soundfile.read(file, dtype="float32")[0][: len(samples)] * peak / 0.8
    return np.pad(decoded, (0, len(samples) - len(decoded)))
