"""Each transcription of a recording, frame by frame on the recording's clock, and their weighted average.

A transcription's weight is nothing where it is not aligned, and grows with its quality and with how well its pitches
fit the recording's. Copies of one arrangement share one vote.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.placed import placed_meter, placed_notes
from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.bar_lines import DRUMS, BarLines, bar_lines_of
from midimatch_spark.labels.frames import FRAME_S, contrasts, frame_at, held, near, spikes
from midimatch_spark.labels.parts import Roles
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.media.midi import Midi, sounding_pitch
from midimatch_spark.media.signatures import key_signatures

BACKING, BASS_LINE, LOWEST, TUNE = range(4)  # the channels of `harmony`
DRUM_KINDS = len(DRUMS)  # the first columns of `strokes`
KICK, SNARE, _, CRASH, TOM, BASS_ONSET, BACKING_ONSET, LONG_ONSET, TUNE_ONSET = range(9)
BEAT, DOWNBEAT, MID_BAR = range(3)  # the columns of `grid`
_INSTRUMENTS = 16 + DRUM_KINDS + 1  # General MIDI's families, the kinds of drum, and all other drums
_FIT_FRAMES = 81  # about two bars
_FIT_COUNTS = 4.0  # a correlation that is better by 0.17 doubles a transcription's weight
_COPY, _SAME_NOTE_S = 0.7, 0.06  # a copy has this share of the smaller file's notes, this near in start and length
_RINGS_S = 4.0


class Votes(NamedTuple):
    """What one or more transcriptions play in each frame. Every array has a row for each frame.

    `harmony` is frames by 4 channels by 12 pitch classes. `strokes` has the onsets of each kind, and `grid` the
    beats of files that were made to a click. `instruments` says who plays, and `tune` is the melody's pitch less its
    usual one. `trust` has the quality of the alignment, and the correlation of the pitches with the recording's.
    """

    harmony: np.ndarray
    strokes: np.ndarray
    grid: np.ndarray
    instruments: np.ndarray
    tune: np.ndarray
    signature: np.ndarray  # frames by the 12 major tonics: the key signature, unless it is the default, C major
    trust: np.ndarray
    voters: np.ndarray  # how many arrangements are aligned here

    def standing(self) -> np.ndarray:
        """Say how far the votes can be believed, as frames by 4: is there one, are there more, and the trust."""
        return np.column_stack([np.minimum(self.voters, 1), np.log(np.clip(self.voters, 1, 4)), self.trust])


class Transcription(NamedTuple):
    """One aligned MIDI file. `notes` are its pitched notes, and `beats_s` its beats, as they fall in the recording.

    `bars` has a row for each of those beats.
    """

    votes: Votes
    notes: np.ndarray
    beats_s: np.ndarray
    bars: BarLines

    def weight(self) -> np.ndarray:
        """Give how much it counts in each frame."""
        quality, fit = self.votes.trust.T
        return self.votes.voters * (0.3 + quality) * np.exp(_FIT_COUNTS * fit)


def transcription_of(
    midi: Midi, alignment: Alignment, roles: Roles, audio: AudioFeatures, networks: Networks | None = None
) -> Transcription:
    """Put a MIDI file on the frames of the recording that it is aligned to. `networks` default to the shipped."""
    frames, everything = len(audio.chroma), placed_notes(midi, alignment).notes
    notes, drums = everything[~everything["drum"]], everything[everything["drum"]]
    melody, bass, backing = roles.of_notes(notes).T
    pitch, starts_s = sounding_pitch(notes), notes["start_s"]
    ends_s = np.minimum(notes["release_s"], np.maximum(notes["end_s"], starts_s + _RINGS_S))
    level = _levels(notes) * (notes["program"] < 112)  # the last two families are percussion and effects

    def chroma(share: np.ndarray) -> np.ndarray:
        # A short note leaves its pitch in the ear for a while.
        sounding = np.sqrt(held(starts_s, np.maximum(ends_s, starts_s + 0.15), pitch % 12, level * share, (frames, 12)))
        return sounding / (sounding.max(axis=1, keepdims=True) + np.float32(0.3))

    keys = held(starts_s, ends_s, pitch, (level > 0) * 1.0, (frames, 128)) > 0.5
    lowest = np.eye(12, dtype=np.float32)[keys.argmax(axis=1) % 12] * keys.max(axis=1, keepdims=True)
    harmony = np.stack([chroma(backing), chroma(bass), lowest, chroma(melody)], axis=1)

    kind = np.full(len(drums), DRUM_KINDS)
    for n, drum_keys in enumerate(DRUMS):
        kind[np.isin(drums["pitch"], drum_keys)] = n
    struck = [spikes(drums["start_s"], _levels(drums) * (kind == n), frames) for n in range(DRUM_KINDS)]
    length = np.minimum(ends_s - starts_s, 2)
    struck += [spikes(starts_s, level * share, frames) for share in (bass, backing / 3, length * backing / 3, melody)]
    instruments = held(
        np.concatenate([starts_s, drums["start_s"]]),
        np.concatenate([ends_s, drums["start_s"] + 0.2]),
        np.concatenate([notes["program"] // 8, 16 + kind]),
        np.concatenate([level, _levels(drums)]),
        (frames, _INSTRUMENTS),
    )
    height = (pitch - pitch @ melody / (melody.sum() + 1e-9)).clip(-12, 12) / 12 + 1
    sings, pitched = (held(starts_s, ends_s, 0 * pitch, melody * each, (frames, 1))[:, 0] for each in (1, height))
    tune = np.column_stack([np.minimum(sings, 1), (pitched - sings) / np.maximum(sings, 1)])

    aligned = np.zeros(frames, np.float32)
    for segment in alignment.segments:
        first, last = frame_at(segment.audio_s[[0, -1]], frames)
        aligned[first : last + 1] = 1
    midi_chroma, audio_chroma = (contrasts(moving_mean(side, 5)) for side in (harmony.sum(axis=1), audio.chroma))
    fit = moving_mean(np.einsum("ij,ij->i", midi_chroma, audio_chroma), _FIT_FRAMES)
    trust = np.column_stack([alignment.quality_at(np.arange(frames) * FRAME_S), fit]).astype(np.float32)

    beats_s, played = placed_meter(midi, alignment)
    bars = bar_lines_of(midi, networks or shipped_networks()).at(played.ticks)
    numbers, in_four = bars.meter.beat, np.isin(bars.meter.signature[:, 0], (4, 12))
    marks = (numbers > 0, numbers == 1, (numbers == 3) & in_four)
    grid = np.column_stack([spikes(beats_s, bars.clicked * marked, frames) for marked in marks])
    strokes, signature = np.tanh(np.column_stack(struck)), _signatures(midi, alignment, frames)
    votes = Votes(harmony, strokes, grid, np.tanh(instruments), tune, signature, trust, aligned)
    return Transcription(votes, notes, beats_s, bars)


def arrangements_of(transcriptions: Sequence[Transcription]) -> np.ndarray:
    """Number the transcriptions from 0, so that copies of one arrangement have one number.

    A copy may have other instruments, another key or tempo, and a part more or less.
    """
    # Notes of one pitch and about one length are put on a time line of their own, so that one search finds them all.
    lines = []
    for one in transcriptions:
        length = np.rint(3 * np.log2(one.notes["end_s"] - one.notes["start_s"] + _SAME_NOTE_S))
        lines.append(np.unique(one.notes["start_s"] + 1e5 * (one.notes["pitch"] % 12 + 12 * length)))
    copies = np.eye(len(lines), dtype=bool)
    for n, line in enumerate(lines):
        for m, other in enumerate(lines):
            if n != m and len(other) / 2 < len(line) <= len(other):
                copies[n, m] = near(line, other, _SAME_NOTE_S).mean() > _COPY
    return connected_components(copies, directed=False)[1]


def sharing_votes(transcriptions: Sequence[Transcription], arrangements: np.ndarray) -> list[Transcription]:
    """Divide each arrangement's one vote, in each frame, among its copies that are aligned there."""
    shared = []
    for one, arrangement in zip(transcriptions, arrangements, strict=True):
        copies = sum(transcriptions[n].votes.voters for n in np.flatnonzero(arrangements == arrangement).tolist())
        shared.append(one._replace(votes=one.votes._replace(voters=one.votes.voters / np.maximum(copies, 1))))
    return shared


def pooled(transcriptions: Sequence[Transcription]) -> Votes:
    """Average one or more transcriptions by their weights. Frames in which none is aligned are all zeros."""
    weights = np.array([one.weight() for one in transcriptions])
    weights /= weights.sum(axis=0) + np.float32(1e-9)
    averages = [
        sum((weight * array.T).T for weight, array in zip(weights, arrays, strict=True))
        for arrays in zip(*(one.votes[:-1] for one in transcriptions), strict=True)
    ]
    return Votes._make([*averages, sum(one.votes.voters for one in transcriptions)])


def _levels(notes: np.ndarray) -> np.ndarray:
    """About 1 for a usual note. A muted part still counts a little: a karaoke file may have its tune that way."""
    levels = notes["velocity"] * np.maximum(notes["volume"], 0.2)
    return np.minimum(levels / np.median(levels), 2) if len(notes) else levels


def _signatures(midi: Midi, alignment: Alignment, frames: int) -> np.ndarray:
    keys, found = key_signatures(midi), np.zeros((frames, 12), np.float32)
    if keys:
        midi_s = np.interp(np.arange(frames) * FRAME_S, alignment.audio_s, alignment.midi_s)
        in_force = (np.searchsorted([key.tick for key in keys], midi.ticks(midi_s), side="right") - 1).clip(0)
        sharps = np.array([key.sharps for key in keys])[in_force]
        found[np.arange(frames), (7 * sharps + alignment.semitones) % 12] = sharps != 0
    return found
