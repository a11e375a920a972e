"""Free playing whose beats are known: concert pianists, and transcriptions that are played with rubato."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.labels import beats, parts, votes
from midimatch_spark.labels.audio_features import AudioFeatures, audio_features
from midimatch_spark.labels.bar_lines import bar_lines_of
from midimatch_spark.media.audio import at_level
from midimatch_spark.media.midi import Midi, load_midi, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, fold_of
from midimatch_spark.training.piano import Performance

FIRST_S, LAST_S = 30.0, 70.0  # of a transcription
MOST_SWAY = 0.25  # of the tempo


class Recital(NamedTuple):
    """A sound with one aligned file. `beats` has the true `time_s` and `downbeat`."""

    fold: int
    audio: AudioFeatures
    transcription: votes.Transcription
    beats: pd.DataFrame


def pianists(performances: Iterable[Performance], networks: Networks) -> tuple[list[Recital], list[Recital]]:
    """Each performance with its score, and each with the file that captured it on a meaningless grid."""
    scored, captured = [], []
    for one in performances:
        fold, audio = fold_of(one.score.stem), audio_features(one.samples)
        score = transcription(load_midi(one.score), one.alignment, audio, networks)
        scored.append(Recital(fold, audio, score, one.beats))
        captured.append(Recital(fold, audio, as_played(load_midi(one.played), audio, networks), one.beats))
    return scored, captured


def swaying_bands(songs: list[Song], networks: Networks) -> Iterator[Recital]:
    """A passage of each song's surest file, at a tempo that sways, on a meaningless grid. Half have no drums."""
    for song in songs:
        if not song.transcriptions or not beats.has_real_grid(song.transcriptions[0]):
            continue
        midi = load_midi(song.track.pairs[0].path)
        meter = bar_lines_of(midi, networks).meter
        written_s, pace = np.arange(FIRST_S, LAST_S, 0.1), RNG.uniform(0.85, 1.2)
        sway = RNG.uniform(0, MOST_SWAY) * np.sin(2 * np.pi * written_s / RNG.uniform(4, 16))
        played_s = np.cumsum(0.1 * pace * (1 + sway))
        notes = midi.notes if RNG.random() < 0.5 else midi.pitched
        notes = notes[(notes["start_s"] >= FIRST_S) & (notes["start_s"] < written_s[-1])]
        for edge in ("start_s", "end_s", "release_s"):
            notes[edge] = np.interp(notes[edge], written_s, played_s)
        if np.count_nonzero(~notes["drum"]) > LAST_S - FIRST_S:
            audio = audio_features(at_level(synthesize(notes)))
            beats_s = np.interp(midi.seconds(meter.ticks), written_s, played_s, np.nan, np.nan)
            true = pd.DataFrame({"time_s": beats_s, "downbeat": meter.beat == 1}).dropna()
            yield Recital(song.fold, audio, as_played(read_midi(write_notes(notes)), audio, networks), true)


def as_played(midi: Midi, audio: AudioFeatures, networks: Networks) -> votes.Transcription:
    """A file on the clock of its own render."""
    span_s = np.array([midi.notes["start_s"][0], midi.duration_s])
    return transcription(midi, Alignment(1.0, True, 0, [Segment(span_s, span_s)]), audio, networks)


def transcription(midi: Midi, alignment: Alignment, audio: AudioFeatures, networks: Networks) -> votes.Transcription:
    return votes.transcription_of(midi, alignment, parts.roles_of(midi, [], networks), audio, networks)
