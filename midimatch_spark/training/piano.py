"""Concert pianists' performances of the ASAP data set, rendered, with their scores aligned to them.

DATA is the folder of research data. Renders and alignments are kept in WORK, so that they are made once.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.media.audio import RATE, at_level, resample
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.performance import in_a_room
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.settings import Settings
from midimatch_spark.training.charts import kept

# As Debian has them. MuseScore's is left out, because the test performances are rendered with it.
SOUNDFONTS = [f"/usr/share/sounds/sf2/{name}.sf2" for name in ("FluidR3_GM", "TimGM6mb", "sf_GMbank")]


class Performance(NamedTuple):
    """`played` is the MIDI file of what the pianist did. `beats` has the annotators' `time_s` and `downbeat`."""

    score: Path
    played: Path
    beats: pd.DataFrame
    samples: np.ndarray
    alignment: Alignment


def performances(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str]) -> Iterator[Performance]:
    """One take of each training piece. The soundfonts take turns, and two takes in three are played in a room."""
    folder = data / "piano/train"
    beats = dict(list(pd.read_parquet(folder / "beats.parquet").groupby("take")))
    truth = pd.read_csv(folder / "truth.csv").dropna().drop_duplicates("midi")
    for number, row in enumerate(truth.itertuples()):
        take = Path(row.audio).stem
        score, played = folder / row.midi, folder / f"performances/{take}.mid"
        render = partial(_rendered, played, soundfonts[number % len(soundfonts)])
        samples = kept(work / f"piano/{take}.pickle", render).astype(np.float32)
        align = partial(align_recording, load_midi(score), samples, Settings(), file=file)
        yield Performance(score, played, beats[take], samples, kept(work / f"piano/{take}.aligned.pickle", align))


def _rendered(played: Path, soundfont: str) -> np.ndarray:
    midi, rng = load_midi(played), np.random.default_rng(zlib.crc32(played.stem.encode()))
    samples = resample(synthesize(midi.notes, midi.controls, rate=2 * RATE, soundfont=soundfont), 2 * RATE, RATE)
    return at_level(in_a_room(samples, rng) if rng.random() < 2 / 3 else samples).astype(np.float16)
