"""Align one MIDI file to one recording. No Spark and no JVM."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from midimatch_spark.alignment import onsets, published
from midimatch_spark.alignment.judge import Verdict, judge_hashed, threshold_of
from midimatch_spark.alignment.multiscale import align_passages
from midimatch_spark.alignment.structure import Segment, rising
from midimatch_spark.features import beats
from midimatch_spark.hashing.default import Frames, TowerHasher
from midimatch_spark.hashing.hasher import HasherFile, load_hasher
from midimatch_spark.media.audio import RATE, load_audio
from midimatch_spark.media.midi import Midi, load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.settings import Settings

_shipped_hasher = cache(load_hasher)


@dataclass(frozen=True)
class Alignment:
    """`semitones` is what to add to the MIDI file's pitches to reach the recording's key.

    `midi_s` and `audio_s` are times that correspond, sorted by `audio_s`. `midi_s` jumps where the players repeat or
    skip, and `segments` holds the same times split at those jumps.
    """

    confidence: float
    accepted: bool
    semitones: int
    segments: list[Segment] = field(repr=False)

    @property
    def midi_s(self) -> np.ndarray:
        return np.concatenate([segment.midi_s for segment in self.segments])

    @property
    def audio_s(self) -> np.ndarray:
        return np.concatenate([segment.audio_s for segment in self.segments])


def align(midi: str | Path, audio: str | Path, settings: Settings | None = None) -> Alignment:
    """Align two files. A wrong pair still gets its best alignment, with `accepted` false.

    >>> alignment = align("song.mid", "song.ogg")
    >>> np.interp(12.5, alignment.audio_s, alignment.midi_s)  # where the score is, 12.5 s into the recording
    """
    return align_samples(load_midi(midi), load_audio(audio), settings or Settings())


def align_samples(midi: Midi, samples: np.ndarray, settings: Settings, known: Verdict | None = None) -> Alignment:
    """`known` is a verdict from a store, which then settles the key and the confidence."""
    file: HasherFile = _shipped_hasher()
    hasher = file.hasher
    assert isinstance(hasher, TowerHasher)
    recording = hasher.hash_audio([samples])
    verdict = known or judge_hashed(file, midi, recording, settings.rerank.soundfont)
    notes, duration_s = transposed(midi.notes, verdict.semitones), len(samples) / RATE
    if settings.align.method == "dtw":
        segments = _by_published_dtw(midi, notes, samples, settings)
    else:
        pitched, heard = notes[~notes["drum"]], Frames.from_bytes(recording.features).embedding
        written = hasher.note_outputs(pitched)[2]
        segments = align_passages(
            heard, written.reshape(len(written), -1), onsets.analyse(samples), pitched, duration_s
        )
    accepted = bool(segments) and verdict.confidence >= threshold_of(file, settings)
    spans = np.array([[verdict.midi_start_s, verdict.midi_end_s], [verdict.audio_start_s, verdict.audio_end_s]])
    return Alignment(verdict.confidence, accepted, verdict.semitones, segments or [Segment(*spans)])


def transposed(notes: np.ndarray, semitones: int) -> np.ndarray:
    """Drums stay as they are. A note pushed off the keyboard comes back by an octave."""
    notes = notes.copy()
    pitch = notes["pitch"] + semitones * ~notes["drum"]
    notes["pitch"] = pitch + 12 * (pitch < 0) - 12 * (pitch > 127)
    return notes


def _by_published_dtw(midi: Midi, notes: np.ndarray, samples: np.ndarray, settings: Settings) -> list[Segment]:
    score = published.Signal(synthesize(notes, midi.controls, soundfont=settings.rerank.soundfont))
    recording = published.Signal(samples)
    if settings.align.beats:
        score.beats_s = beats.fast_midi_beats(midi)
        recording.beats_s = beats.fast_audio_beats(beats.onset_envelope(samples), beats.bpm_of(score.beats_s))
    path = published.warp(score, recording, settings.align)
    midi_s, groups = np.unique(path.midi_s, return_inverse=True)
    audio_s = rising(np.bincount(groups, path.audio_s) / np.bincount(groups))
    return [Segment(midi_s, audio_s)] if len(midi_s) > 1 else []
