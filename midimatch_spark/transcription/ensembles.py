"""Labelled audio from MIDI files alone: each played by a random ensemble, written in MusicNet's layout.

There are three kinds of ensemble. A *chamber* group plays a reduction, one note at a time each. A *soloist* plays
everything on one struck or plucked instrument. A *band* has a player for each of the file's parts, and perhaps drums.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.media.audio import RATE, at_level, resample, write_audio
from midimatch_spark.media.midi import Midi, make_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.text import save_table
from midimatch_spark.rendering.performance import Take, in_a_room, vibrato

_TAKE_S = 24  # of each file: many short takes give more kinds of sound than a few long ones
_CHAMBER, _SOLOIST = 0.6, 0.15  # shares of the ensembles, the rest being bands; MusicNet is mostly chamber music
_CHAMBER_SIZES = [1, 2, 3, 4, 4, 5]  # a quartet is twice as likely
_LARGEST_BAND = 6  # each player costs a pass of the synthesizer
_LOWEST, _HIGHEST = 28, 100  # E1 to E7; beyond those, soundfonts are often silent or in the wrong octave
# General MIDI programs, from 0, whose notes die away. The piano is listed four times, to be chosen more often.
_STRUCK = [0, 0, 0, 0, 1, 2, 4, 6, 11, 24, 25, 26, 27, 46]
_RINGS_S = 2.5  # by then a struck note has died away, and must not be labelled
# Programs that can hold a note and sound at the written octave, each with the middle of its range.
_HELD = {40: 74, 41: 64, 42: 52, 43: 40, 48: 62, 52: 62, 56: 70, 57: 52, 58: 40, 60: 58, 64: 72, 65: 65, 66: 58}
_HELD |= {67: 50, 68: 74, 69: 66, 70: 48, 71: 66, 73: 78, 74: 76, 22: 70, 32: 38, 33: 38}
_RANGE_SEMITONES = 8  # the usual distance between a line's middle and that of the instrument which plays it
_DRUMS, _HISS = 0.4, 0.004  # levels against the mix
_LEVEL = 0.07  # of the written file, which leaves room for its peaks
_RESTS, _REPEATS = 0.04, 0.2  # in a reduction: the chances that all rest for a step, and that a held note is restruck


def write_ensemble(midi: Midi, folder: Path, name: str, soundfonts: Sequence[str], rng: np.random.Generator) -> None:
    """Write `train_data/NAME.wav` and `train_labels/NAME.csv` in `folder`, or nothing if the file has too few notes."""
    take = Take(midi, _TAKE_S, rng)
    if not take.usable:
        return
    notes = take.notes[take.in_take & ~take.notes["drum"]]
    notes["pitch"] += rng.integers(-5, 6)
    notes["end_s"], notes["velocity"] = notes["release_s"], rng.integers(60, 110, len(notes))
    style = rng.random()
    chamber, band = style < _CHAMBER, style >= _CHAMBER + _SOLOIST
    if chamber:
        lines = _voices(notes, count=int(rng.choice(_CHAMBER_SIZES)), step_s=rng.uniform(0.2, 0.7), rng=rng)
    elif band:
        lines = [notes[notes["part"] == part] for part in np.unique(notes["part"])[:_LARGEST_BAND]]
    else:
        lines = [notes]
    in_range = (line[(line["pitch"] >= _LOWEST) & (line["pitch"] <= _HIGHEST)] for line in lines)
    if not (lines := [line for line in in_range if len(line)]):
        return

    mix = np.zeros(round(take.duration_s * RATE), np.float32)
    for line in lines:
        held = chamber or (band and rng.random() < 0.5)
        mix += _play(line, held, take.duration_s, soundfonts, rng)
    if band and rng.random() < 0.5:
        mix += at_level(synthesize(take.notes[take.notes["drum"]], end_s=take.duration_s), _DRUMS * mix.std())
    mix = at_level(in_a_room(mix, rng) + rng.normal(0, _HISS * mix.std(), len(mix)).astype(np.float32), _LEVEL)
    (folder / "train_data").mkdir(parents=True, exist_ok=True)
    write_audio(folder / "train_data" / f"{name}.wav", resample(mix, RATE, LABEL_RATE), LABEL_RATE)
    _write_labels(folder / "train_labels" / f"{name}.csv", np.sort(np.concatenate(lines), order="start_s"))


def _play(
    line: np.ndarray, held: bool, duration_s: float, soundfonts: Sequence[str], rng: np.random.Generator
) -> np.ndarray:
    """One player's samples. `line` is changed to what was played: its instrument, and where its notes end."""
    if held:
        off_range = (np.array(list(_HELD.values())) - np.median(line["pitch"])) / _RANGE_SEMITONES
        suitability = np.exp(-0.5 * off_range**2) + 1e-6
        line["program"] = rng.choice(list(_HELD), p=suitability / suitability.sum())
    else:
        line["program"] = rng.choice(_STRUCK)
        line["end_s"] = np.minimum(line["end_s"], line["start_s"] + _RINGS_S)
    line["channel"] = 0
    bends = vibrato(0, duration_s, rng) if held and rng.random() < 0.5 else None
    samples = synthesize(line, bends, end_s=duration_s, soundfont=str(rng.choice(soundfonts)))
    # Each note is about as loud as any other player's, so the line's power goes with how many sound at once.
    notes_at_once = np.clip((line["end_s"] - line["start_s"]).sum() / duration_s, 0.05, 3)
    return at_level(samples, np.sqrt(notes_at_once) * 10 ** rng.normal(0, 0.15))


def _write_labels(path: Path, notes: np.ndarray) -> None:
    rows = (
        {
            "start_time": max(round(start_s * LABEL_RATE), 0),
            "end_time": round(end_s * LABEL_RATE),
            "instrument": program + 1,
            "note": pitch,
        }
        for start_s, end_s, program, pitch in notes[["start_s", "end_s", "program", "pitch"]].tolist()
        if end_s > 0
    )
    save_table(path, ("start_time", "end_time", "instrument", "note"), rows)


def _voices(notes: np.ndarray, *, count: int, step_s: float, rng: np.random.Generator) -> list[np.ndarray]:
    """A reduction for players who each hold one note at a time: the top line, the bass, then inner voices."""
    starts_s = np.arange(max(notes["start_s"].min(), 0), notes["end_s"].max(), step_s)
    lines = np.zeros((count, len(starts_s)), int)  # a pitch for each step, or 0 for a rest
    for n, start_s in enumerate(starts_s):
        chord = np.unique(notes["pitch"][(notes["start_s"] < start_s + step_s / 2) & (notes["end_s"] > start_s)])
        if len(chord) and rng.random() > _RESTS:
            ranked = [chord[-1], chord[0], *chord[-2:0:-1]][: min(count, len(chord))]
            lines[: len(ranked), n] = ranked
    voices = []
    for line in lines:
        onsets = np.flatnonzero((np.diff(line, prepend=-1) != 0) | (rng.random(len(line)) < _REPEATS))
        edges_s = np.append(starts_s[onsets], starts_s[-1] + step_s) + rng.normal(0, 0.02, len(onsets) + 1)
        breath_s = rng.uniform(0.005, 0.05)
        voice = make_notes(edges_s[:-1], edges_s[1:] - breath_s, line[onsets])
        voice["velocity"] = rng.integers(65, 110, len(voice))
        voices.append(voice[voice["pitch"] > 0])
    return voices
