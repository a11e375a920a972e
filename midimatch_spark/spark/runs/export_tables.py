"""Add the exported pairs to the store as tables: their paths, their notes and their lead sheets."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from pyspark.sql import functions as F

from midimatch_spark.build import build_digest
from midimatch_spark.export.layout import AlignedPair
from midimatch_spark.export.tables import COLUMNS, PATH, table_columns
from midimatch_spark.settings import AlignSettings
from midimatch_spark.spark.progress import showing
from midimatch_spark.spark.runs.aligning import KEY, stored_pairs, table_of
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store import schemas
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.schemas import Row

_PAIR = "midi_id string, audio_id string, confidence double, semitones int, best boolean"
_LISTS = ", ".join(
    [
        _PAIR,
        *(f"{name} array<double>" for name in PATH),
        *(f"{table}_{name} array<{kind}>" for table, columns in COLUMNS.items() for name, kind in columns.items()),
    ]
)
_GIVEN = [*KEY, "confidence", "semitones", "best"]  # by the driver, of each pair
_PAIRS_PER_TASK = 100  # whose notes a worker holds at once


def update_tables(store: SparkStore, pairs: Sequence[Row], min_quality: float) -> None:
    """Write the tables of `schemas.EXPORTED` for some aligned pairs, unless they hold just those already."""
    state = store.manifest.export
    inputs = digest_of(build_digest(), min_quality, sorted([pair[name] for name in _GIVEN] for pair in pairs))
    tables = [table for table in schemas.EXPORTED if state.tables != inputs or not store.is_whole(table)]
    if not tables:
        return
    for table in tables:
        store.check_replaceable(table)
    with showing("tables", store.spark) as progress:
        state.tables, pieces, progress.steps = None, [], 2
        if pairs:
            rows = stored_pairs(store, table_of(pairs, _GIVEN))
            tasks = rows.repartition(max(min(cores(store.spark), len(pairs)), len(pairs) // _PAIRS_PER_TASK))
            pieces.append(store.write_piece(map_rows(tasks, partial(_lists, min_quality), _LISTS)))
        lists, progress.step = store.read_pieces(pieces, _LISTS), 1
        for table in tables:
            if table == "alignments":
                store.publish(table, lists.select(*schemas.names(_PAIR), *PATH))
            else:
                zipped = F.arrays_zip(*(F.col(f"{table}_{name}").alias(name) for name in COLUMNS[table]))
                store.publish(table, lists.select("midi_id", "audio_id", F.inline(zipped)))
        state.tables = inputs
        store.save()


def _lists(min_quality: float, rows: Iterator[Any]) -> Iterator[Row]:
    for row in rows:
        yield row._asdict() | table_columns(AlignedPair.of(row._asdict(), min_quality, AlignSettings()))
