"""Compile the kernels of `match` on several cores at once, by running each part of it on a few made-up notes.

Left to its first real task, each worker would compile all of them, one after the other.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from midimatch_spark.dtw import coded, one_tempo
from midimatch_spark.engines.engine import TASK, Engine, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.features import cqt, segments
from midimatch_spark.features.score import score_frames
from midimatch_spark.hashing import products
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.frames import embedding_bytes
from midimatch_spark.hashing.grid import EMBEDDING, ROLL_FRAME_S
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.jit import waits_to_be_cached
from midimatch_spark.media import smf
from midimatch_spark.media.downsampling import mono
from midimatch_spark.media.midi import DRUM_CHANNEL, make_notes, read_midi, write_notes
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.reranking.stretch_judge import StretchJudge
from midimatch_spark.reranking.verification import MidiSide, RecordingSide
from midimatch_spark.searching.index import Place
from midimatch_spark.store.schemas import Row

_FRAMES = 480  # enough to be no clip
_TIMES_S = np.arange(100.0)
_NOTES = np.concatenate([make_notes(_TIMES_S, _TIMES_S + 1, np.full(100, 60), channel=n) for n in (0, DRUM_CHANNEL)])


def is_needed(engine: Engine, hasher: HasherFile) -> bool:
    """Say whether several cores of this machine would otherwise compile, going by one kernel of each part."""
    if hasher.synthesizes or not engine.is_local or engine.cores < 2:
        return False
    return sum(map(waits_to_be_cached, (coded._scan, smf._read_tracks, one_tempo._forward, products.product))) > 1


def rehearse(engine: Engine, hasher: HasherFile) -> None:
    """Run each part as a task."""
    parts = pa.table({TASK: range(len(_PARTS)), "part": range(len(_PARTS))})
    work = partial(_rehearse, engine.share(hasher, hasher.digest))
    engine.collect(engine.map(work, "part int", parts), "part int")


def _rehearse(hasher: Shared[HasherFile], parts: Share) -> list[Row]:
    for row in parts:
        _PARTS[row["part"]](hasher.value)
    return []


def _search(file: HasherFile) -> None:
    medley = file.space.reference_midis()[0][0]
    midi, recording = (_described(file, medley, source) for source in (Source.NOTES, Source.AUDIO))
    searcher = file.searcher()
    searcher.index(searcher.with_profiles([recording])).nearest(midi, searcher.chance(midi), searcher.plan())


def _read(file: HasherFile) -> None:
    score_frames(read_midi(write_notes(_NOTES)).notes, ROLL_FRAME_S, _FRAMES)


def _judge(file: HasherFile) -> None:
    assert isinstance(file.judge, StretchJudge)
    stored = embedding_bytes(_embedding(_FRAMES))
    sides = MidiSide(file.guide, _NOTES, stored), RecordingSide(file.guide, b"", stored)
    file.judge.examine(*sides, Place(0.0, 0, file.space.window, 0, file.space.window, _FRAMES))


def _hash(file: HasherFile) -> None:
    mono(np.zeros((_FRAMES, 2), np.float32))
    file.guide.encode_levels(np.zeros((_FRAMES, cqt.BINS), np.float32))
    file.guide.encode_segments(np.zeros((_FRAMES, segments.COLUMNS), np.float32))


def _described(file: HasherFile, hashed: Hashed, source: Source) -> Hashed:
    if not file.guide.describer:
        return hashed
    return hashed._replace(descriptors=file.guide.describer.describe(_embedding(len(hashed.hashes)), source))


def _embedding(frames: int) -> np.ndarray:
    return cqt.unit_rows(np.random.default_rng(0).standard_normal((frames, 12 * EMBEDDING), np.float32))


_PARTS: tuple[Callable[[HasherFile], None], ...] = (_search, _read, _hash, _judge)  # the longest first
