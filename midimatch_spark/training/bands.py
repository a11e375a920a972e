"""Renders in which every played note is known, with transcriptions aligned to them that are wrong as real ones are.

One transcription of a song is played by a band that leaves out parts, swings, and is out of time. That file and other
people's transcriptions of the song are then aligned to the sound, as in an export.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

from midimatch_spark.errors import InputError
from midimatch_spark.media.audio import RATE, at_level, load_audio
from midimatch_spark.media.midi import Midi, load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.performance import DRUMS, MELODY, PROGRAMS, Take, in_a_room, vibrato
from midimatch_spark.rendering.singer import sing
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training.charts import MORE_MIDI, Pair, accepted_pairs, kept, unpacked

_CLIP_S = 24
_OTHER_FILES = 2
_ATTACK_VARIES_S = 0.025  # a soundfont's note always takes as long to speak, and a player's never does
_TIMES = ("start_s", "end_s", "release_s")
_BOWED_AND_BLOWN = (40, 40, 41, 42, 48, 56, 60, 65, 68, 70, 71, 73)  # General MIDI programs


class Clip(NamedTuple):
    """`played` has the notes as they sound. `own` is the file that was played, if it was accepted."""

    song: str
    samples: np.ndarray
    played: np.ndarray
    own: list[Pair]
    others: list[Pair]


def band_clips(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str], count: int) -> Iterator[Clip]:
    """One clip of each of `count` training songs that have several transcriptions."""
    songs = defaultdict(list)
    for path in unpacked(data / MORE_MIDI, work):
        songs[re.sub(r"\.\d+$", "", path.stem)].append(path)
    several = [(song, paths) for song, paths in sorted(songs.items()) if len(paths) > 1]
    records = sorted((data / "records/train/audio").iterdir())
    for number in np.random.default_rng(0).permutation(len(several))[:count].tolist():
        song, paths = several[number]
        make = partial(_band_clip, file, song, paths, records, soundfonts, np.random.default_rng(number))
        yield from kept(work / f"bands/{number}.pickle", make)


def chamber_clip(
    file: Matcher, score: Path, played: Path, soundfonts: Sequence[str], rng: np.random.Generator
) -> list[Clip]:
    """A stretch of a pianist's performance, with its rubato, on instruments whose notes start slowly."""
    take = Take(load_midi(played), _CLIP_S, rng)
    notes = take.notes[take.in_take]
    notes["release_s"] = notes["end_s"]
    notes["velocity"] = (notes["velocity"] + 90) // 2
    samples = np.zeros(round(take.duration_s * RATE), np.float32)
    for voice in np.array_split(np.argsort(notes["pitch"]), 3):
        line = notes[np.sort(voice)]
        line["program"] = rng.choice(_BOWED_AND_BLOWN)
        bends = vibrato(int(line["channel"][0]), take.duration_s, rng)
        samples += at_level(synthesize(line, bends, end_s=take.duration_s, soundfont=str(rng.choice(soundfonts))))
    samples = as_recorded(in_a_room(samples, rng), rng)
    notes["start_s"] += rng.normal(0, _ATTACK_VARIES_S, len(notes))
    return [Clip(score.stem, samples.astype(np.float16), notes, accepted_pairs(file, samples, {score}), [])]


def as_recorded(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Through a random equaliser, and with hiss."""
    size = scipy.fft.next_fast_len(len(samples), real=True)
    octaves = np.log2(np.maximum(scipy.fft.rfftfreq(size, 1 / RATE), 20) / 20)
    gains_db = np.interp(octaves, np.linspace(0, 8, 14), rng.normal(0, 3.5, 14)) + rng.normal(0, 1) * octaves
    tinted = at_level(scipy.fft.irfft(scipy.fft.rfft(samples, size) * 10 ** (gains_db / 20), size)[: len(samples)])
    return (tinted + rng.normal(0, 0.1 * 10 ** rng.uniform(-3.5, -1.3), len(samples))).astype(np.float32)


def _band_clip(
    file: Matcher,
    song: str,
    paths: list[Path],
    records: list[Path],
    soundfonts: Sequence[str],
    rng: np.random.Generator,
) -> list[Clip]:
    own, *others = (paths[n] for n in rng.permutation(len(paths)))
    try:
        midi = load_midi(own)
    except InputError:
        return []
    take = Take(midi, _CLIP_S, rng)
    if not take.usable:
        return []
    notes = _as_played(midi, take, rng)
    plays = take.in_take & np.isin(notes["part"], _line_up(notes[take.in_take], rng))
    samples = np.zeros(round(take.duration_s * RATE), np.float32)
    for role in np.unique(take.roles[plays]).tolist():
        mine = plays & (take.roles == role)
        notes[mine], stem = _stem(notes[mine], take, role, str(rng.choice(soundfonts)), rng)
        samples += at_level(stem) * 10 ** rng.normal(0, 0.2)
    samples = at_level(in_a_room(samples, rng))
    if rng.random() < 0.5:  # real records are denser than any render
        background = np.resize(load_audio(records[rng.integers(len(records))]), len(samples))
        samples += at_level(background) * 10 ** rng.uniform(-0.9, -0.1)
    samples = as_recorded(samples, rng)
    pairs = (accepted_pairs(file, samples, set(some)) for some in ([own], others[:_OTHER_FILES]))
    return [Clip(song, samples.astype(np.float16), notes[plays], *pairs)]


def _as_played(midi: Midi, take: Take, rng: np.random.Generator) -> np.ndarray:
    """The take's notes, perhaps swung, each a little early or late, and each part more or less legato."""
    notes = take.notes.copy()
    if rng.random() < 0.2:
        off_beat = rng.uniform(0.56, 0.7)
        for name in _TIMES:
            beats = midi.ticks(midi.notes[name]) / midi.sequence.ticks_per_beat
            swung = beats // 1 + np.interp(beats % 1, [0, 0.5, 1], [0, off_beat, 1])
            notes[name] = (midi.seconds(swung * midi.sequence.ticks_per_beat) - take.start_s) * take.stretch
    for part in np.unique(notes["part"]):
        mine = notes["part"] == part
        late_s = rng.normal(0, rng.uniform(0, 0.03) * (0.3 if notes["drum"][mine].all() else 1), mine.sum())
        held = min(np.exp(rng.normal(0, 0.4)), 1) if rng.random() < 0.3 else 1
        starts_s = notes["start_s"][mine]
        for name in _TIMES:
            notes[name][mine] = starts_s + late_s + held * (notes[name][mine] - starts_s)
    notes["velocity"] = np.clip(notes["velocity"] * rng.normal(1, 0.12, len(notes)), 10, 127)
    return notes


def _line_up(notes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The parts that play: all, most, or a few with no drums, as in a cover for voice and piano."""
    parts, first, counts = np.unique(notes["part"], return_index=True, return_counts=True)
    drum = notes["drum"][first]
    share = rng.choice([1, 0.7, 0.3], p=[0.3, 0.35, 0.35])
    plays = (rng.random(len(parts)) < share) & ~(drum & (share < 0.5))
    plays[np.argmax(counts * ~drum)] = True
    return parts[plays]


def _stem(
    notes: np.ndarray, take: Take, role: int, soundfont: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One role's notes as they sound, and its samples."""
    if role == MELODY and rng.random() < 0.6:
        notes["bend"] = 0
        return notes, sing(notes, round(take.duration_s * RATE), rng, as_written=True)
    if role != DRUMS and rng.random() < 0.4:
        notes["program"] = rng.choice(PROGRAMS[role])
    controls = take.controls[np.isin(16 * take.controls["port"] + (take.controls["status"] & 0xF), notes["channel"])]
    return notes, synthesize(notes, controls, end_s=take.duration_s, soundfont=soundfont)
