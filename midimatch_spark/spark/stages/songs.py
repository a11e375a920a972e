"""The three steps of `songs` that run on the executors: sketch each file, find its neighbours, and compare pairs."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from midimatch_spark.errors import UnusableFile
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.hashing.frames import embedding_from
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import read_midi
from midimatch_spark.songs.comparison import compare, prepared
from midimatch_spark.songs.neighbours import nearest_pairs
from midimatch_spark.songs.sketches import sketch_of
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.hashing import TASKS_PER_CORE
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

# A file that could not be sketched has only its id.
SKETCHES = "midi_id string, descriptor binary, signature binary, duration_s double, parts int, notes int, frames binary"
COMPARED = "first string, second string, measures binary"
_QUERIES_PER_TASK = 2048


def sketched(files: DataFrame, hasher: HasherFile, timeout_s: int) -> DataFrame:
    """Sketch MIDI files: `midi_id`, the bytes as `features`, and this hasher's or null `embedding`, `descriptors`."""
    spark = files.sparkSession
    tasks = files.repartition(TASKS_PER_CORE * cores(spark), "midi_id").dropDuplicates(["midi_id"])
    return map_rows(tasks, partial(_sketch_all, spark.sparkContext.broadcast(hasher), timeout_s), SKETCHES)


def neighbours(spark: SparkSession, descriptors: np.ndarray, queries: np.ndarray) -> DataFrame:
    """Pair each of the rows `queries` with its nearest among int8 descriptors: row numbers `first` and `second`."""
    tasks = max(-(-len(queries) // _QUERIES_PER_TASK), cores(spark))
    work = partial(_search, spark.sparkContext.broadcast((descriptors, queries)), tasks)
    return map_rows(spark.range(0, tasks, 1, tasks), work, "first int, second int")


def compared(pairs: DataFrame, sketches: DataFrame) -> DataFrame:
    """Compare pairs of MIDI ids, `first` and `second`. `measures` is the bytes of a `comparison.MEASURES`."""
    seconds = pairs.join(sketches.selectExpr("midi_id as second", "frames"), "second")
    # A first file's frames come once, in a row of their own before its pairs.
    firsts = sketches.selectExpr("midi_id as first", "frames").join(pairs, "first", "semi")
    rows = seconds.unionByName(firsts, allowMissingColumns=True)
    tasks = rows.repartition(TASKS_PER_CORE * cores(pairs.sparkSession), "first").sortWithinPartitions(
        "first", "second"
    )
    return map_rows(tasks, _compare_all, COMPARED)


def _sketch_all(hasher: Any, timeout_s: int, files: Iterator[Any]) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    for file in files:
        try:
            yield {"midi_id": file.midi_id} | child.call(_sketch, file.features, file.embedding, file.descriptors)
        except UnusableFile:
            yield {"midi_id": file.midi_id}


def _sketch(file: HasherFile, data: bytes, embedding: bytes | None, descriptors: bytes | None) -> Row:
    assert isinstance(file.hasher, TowerHasher)
    return sketch_of(read_midi(data), file.hasher, embedding or b"", descriptors or b"")._asdict()


def _search(shared: Any, tasks: int, numbers: Iterator[Any]) -> Iterator[Row]:
    descriptors, queries = shared.value
    units = unit_rows(descriptors.astype(np.float32))
    for number in numbers:
        yield from ({"first": one, "second": other} for one, other in nearest_pairs(units, queries[number.id :: tasks]))


def _compare_all(rows: Iterator[Any]) -> Iterator[Row]:
    for first, group in groupby(rows, lambda row: row.first):
        frames = prepared(embedding_from(next(group).frames))
        for row in group:  # noqa: B031
            measures = compare(frames, prepared(embedding_from(row.frames)))
            yield {"first": first, "second": row.second, "measures": measures.tobytes()}
