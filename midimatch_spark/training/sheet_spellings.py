"""Fit the confidence of the chords that the parts spell out.

The charts have few that are spelt exactly, so those that are roughly spelt count too. So do composed bars, in which the
chord is known: they show what the evidence is like where a file has just the notes that are played.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from midimatch_spark.labels import votes
from midimatch_spark.labels.audio_features import AudioFeatures, audio_features
from midimatch_spark.labels.chord_names import PITCH_NAMES
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.labels.spelt_chords import RARE_QUALITIES, spellings_of
from midimatch_spark.media.audio import at_level
from midimatch_spark.media.midi import make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, calibrated
from midimatch_spark.training.recitals import as_played

PROGRAMS = (0, 4, 16, 24, 27, 48)  # a piano, an electric one, an organ, two guitars and strings
BARS, BEAT_S = 16, 0.5

Row = tuple[np.ndarray, np.ndarray, np.ndarray]


def fit_spelt_confidence(songs: list[Song], networks: Networks) -> Networks:
    rows = [row for song in songs for row in judged(song.audio, song.views[0], song.pulse, song.track.truth("chord"))]
    rows += [row for program in PROGRAMS for row in judged(*composed(program, networks))]
    return calibrated("spelt_chord", rows, c=1)


def judged(audio: AudioFeatures, pooled: votes.Votes, pulse: Pulse, chords: pd.DataFrame) -> Iterator[Row]:
    """Each spelling's evidence, the share of it that is right, and its weight."""
    for one in spellings_of(audio, pooled, pulse):
        names = truth.labels_at(chords, np.arange(one.start_s, one.end_s, truth.STEP_S), "N").tolist()
        right = np.mean(truth.same_triad(names, [one.name] * len(names)) == 1)
        yield one.evidence[None], np.array([right]), np.ones(1)


def composed(program: int, networks: Networks) -> tuple[AudioFeatures, votes.Votes, Pulse, pd.DataFrame]:
    """Bars of four beats, each with a rare chord over its root and under a tune of its notes."""
    played, rows = [], []
    for bar in range(BARS):
        root, quality = RNG.integers(12), RNG.choice(list(RARE_QUALITIES))
        tones, beats_s = root + np.array(RARE_QUALITIES[quality]), BEAT_S * (4 * bar + np.arange(4))
        voices = [(55 + (tone - 7) % 12, 0, program) for tone in tones]
        voices += [(36 + root, 1, 33), (67 + (RNG.choice(tones, 4) - 7) % 12, 2, 73)]
        for pitch, channel, own in voices:
            played.append(
                make_notes(beats_s, beats_s + 0.9 * BEAT_S, np.resize(pitch, 4), channel=channel, program=own)
            )
        rows.append((beats_s[0], beats_s[-1] + BEAT_S, f"{PITCH_NAMES[root]}:{quality}"))
    midi = read_midi(write_notes(np.sort(np.concatenate(played), order="start_s")))
    audio = audio_features(at_level(synthesize(midi.notes)))
    pulse = Pulse(BEAT_S * np.arange(4 * BARS + 1), np.tile([0, 2, 1, 2], BARS), np.zeros(4 * BARS, bool))
    return (
        audio,
        as_played(midi, audio, networks).votes,
        pulse,
        pd.DataFrame(rows, columns=["start_s", "end_s", "label"]),
    )
