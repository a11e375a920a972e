"""Beats and bars of a MIDI file, and beats of a recording."""

from math import ceil, floor
from typing import NamedTuple

import numpy as np

from midimatch_spark.errors import research_module
from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.signatures import TimeSignature, notated_time_signatures, time_signatures

FAST_BPM = 240  # at this rate a tracker that is half a beat out still lands on the grid
_MOST_BEATS = 200_000  # a damaged time signature or division must not fill the memory


class Meter(NamedTuple):
    """Every beat's tick, its measure (from 1) and its number in the measure (from 1). One lies past the last note.

    `signature` has the numerator and the denominator of the time signature at each beat. An opening pickup is measure
    0. If it starts between two beats, the first tick is negative: that beat is counted, but lies before the file.
    """

    ticks: np.ndarray
    measure: np.ndarray
    beat: np.ndarray
    signature: np.ndarray


def meter_of(midi: Midi) -> Meter:
    """Count the beats and measures of a MIDI file. In 6/8, 9/8 and 12/8 a beat is three eighths.

    Each time signature starts a new measure, but the beats of a pickup are counted back from the downbeat after it.
    """
    return _counted(midi, time_signatures(midi))


def _counted(midi: Midi, signatures: list[TimeSignature]) -> Meter:
    last = float(midi.ticks(midi.duration_s))
    signatures = [signature for signature in signatures if signature.tick <= last]
    ticks, numbers = [], []
    for signature, stop in zip(signatures, [*(one.tick for one in signatures[1:]), None], strict=True):
        start, count, unit = signature[:3]
        group = 3 if count % 3 == 0 and count > 3 and unit >= 8 else 1
        step = max(midi.sequence.ticks_per_beat * 4 / unit * group, last / _MOST_BEATS)
        if signature.pickup and stop is not None:
            beats = (stop - start) / step
            before_downbeat = np.arange(-(floor(beats + 1e-6) if start else ceil(beats - 1e-6)), 0)
            ticks.append(stop + step * before_downbeat)
            numbers.append(before_downbeat % (count // group) + 1)
        else:
            ticks.append(np.arange(start, last + 2 * step if stop is None else stop - 1e-6, step))
            numbers.append(np.arange(len(ticks[-1])) % (count // group) + 1)
    beat = np.concatenate(numbers)
    in_force = np.repeat([signature[1:3] for signature in signatures], list(map(len, ticks)), axis=0)
    return Meter(np.concatenate(ticks), np.cumsum(beat == 1), beat, in_force)


def fast_midi_beats(midi: Midi) -> np.ndarray:
    """Give the beats of the time signatures as written, in seconds, doubled until there are at least 240 a minute."""
    beats_s = midi.seconds(_counted(midi, notated_time_signatures(midi.sequence)).ticks)
    while bpm_of(beats_s) < FAST_BPM:
        beats_s = np.interp(np.arange(2 * len(beats_s) - 1) / 2, np.arange(len(beats_s)), beats_s)
    return beats_s[: max(int(np.searchsorted(beats_s, midi.duration_s)), 2)]


def bpm_of(beats_s: np.ndarray) -> float:
    """Give the mean number of beats a minute."""
    return 60 * (len(beats_s) - 1) / float(np.ptp(beats_s))


def onset_envelope(samples: np.ndarray) -> np.ndarray:
    """Measure the onset strength of mono samples at `RATE`, twice for each CQT frame."""
    return research_module("librosa").onset.onset_strength(
        y=samples, sr=RATE, hop_length=cqt.HOP_LENGTH // 2, n_fft=1024
    )


def fast_audio_beats(envelope: np.ndarray, bpm: float | None = None) -> np.ndarray:
    """Track beats, in seconds, near `bpm` or else the recording's own tempo doubled to at least 240 a minute."""
    librosa, grid = research_module("librosa"), {"sr": RATE, "hop_length": cqt.HOP_LENGTH // 2}
    if bpm is None:
        bpm = max(float(librosa.feature.tempo(onset_envelope=envelope, **grid)[0]), 1)
        bpm *= 2 ** max(np.ceil(np.log2(FAST_BPM / bpm)), 0)
    bpm = min(bpm, 600)
    beats_s = librosa.beat.beat_track(onset_envelope=envelope, bpm=bpm, trim=False, units="time", **grid)[1]
    return beats_s if len(beats_s) >= 4 else np.arange(0, len(envelope) * cqt.FRAME_S / 2, 60 / bpm)


def per_beat(frames: np.ndarray, beats_s: np.ndarray, frame_s: float = cqt.FRAME_S) -> np.ndarray:
    """Average the frames from each beat to the next."""
    edges = np.rint(beats_s / frame_s).astype(int).clip(0, len(frames) - 1)
    counts = np.maximum(np.diff(edges, append=len(frames)), 1)
    return (np.add.reduceat(frames, edges) / counts[:, None]).astype(np.float32)
