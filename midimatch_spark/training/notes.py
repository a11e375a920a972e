"""Train the networks that listen for single notes, and those that give notes and the lead melody their confidence.

    python -m midimatch_spark.training.notes DATA --work WORK --out notes.safetensors

It reads only DATA's `train` folders. A quarter of the rendered songs are held out, and the printed figures are theirs.
A run that is started again takes its renders and alignments from WORK.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from midimatch_spark.features import cqt
from midimatch_spark.labels.network import Network
from midimatch_spark.media.midi import load_midi
from midimatch_spark.rendering.imitation import imitate_analysis
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.training import bands, hearing
from midimatch_spark.training.charts import Pair, kept
from midimatch_spark.training.hearing import Known
from midimatch_spark.training.piano import performances

_BAND_CLIPS = 220
_STEPS = 5000


def known_recordings(file: Matcher, data: Path, work: Path, soundfonts: Sequence[str]) -> Iterator[Known]:
    """Pianists, their performances on other instruments, and bands."""
    for number, one in enumerate(performances(file, data, work, soundfonts)):
        rng, song = np.random.default_rng(number), one.score.stem
        if one.alignment.accepted:
            samples = bands.as_recorded(one.samples, rng)
            yield Known(song, "piano", samples, load_midi(one.played).pitched, [Pair(one.score, 0, one.alignment)])
        make = partial(bands.chamber_clip, file, one.score, one.played, soundfonts, rng)
        for clip in kept(work / f"chamber/{song}.pickle", make):
            if clip.own:
                yield Known(song, "chamber", clip.samples.astype(np.float32), clip.played, clip.own)
    for clip in bands.band_clips(file, data, work, soundfonts, _BAND_CLIPS):
        for kind, pairs in (("band", clip.own), ("others", clip.others)):
            if pairs:
                yield Known(clip.song, kind, clip.samples.astype(np.float32), clip.played, pairs)


def is_held_out(known: Known) -> bool:
    return zlib.crc32(known.song.encode()) % 4 == 0


def as_analysis(known: Known, rng: np.random.Generator) -> Known:
    """The same recording as an imitated analysis. Its files keep the alignments that the samples gave them."""
    assert isinstance(known.recording, np.ndarray)
    return known._replace(recording=imitate_analysis(cqt.cqt(known.recording), rng))


def train_hearing(recordings: Sequence[Known], rng: np.random.Generator, steps: int = _STEPS) -> dict[str, Network]:
    def starts(known: Known) -> Iterator[hearing.Examples]:
        return hearing.start_examples(known, 1500 if known.kind == "piano" else 300, rng)

    def ends(known: Known) -> Iterator[hearing.Examples]:
        return hearing.end_examples(known, 600 if known.kind == "piano" else 120, rng)

    def starts_in_analysis(known: Known) -> Iterator[hearing.Examples]:
        return hearing.start_examples(as_analysis(known, rng), 200, rng)

    return {
        "starts": hearing.trained(recordings, starts, rng, hidden=48, steps=steps),
        "ends": hearing.trained(recordings, ends, rng, hidden=24, steps=steps // 2),
        "starts_in_analysis": hearing.trained(recordings, starts_in_analysis, rng, hidden=24, steps=steps // 2),
    }
