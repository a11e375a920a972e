"""Add the exported pairs to the store as tables: their paths, their notes and their lead sheets."""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.build import build_digest
from midimatch_spark.engines.engine import Dealt
from midimatch_spark.engines.shares import Share
from midimatch_spark.export.layout import AlignedPair
from midimatch_spark.export.tables import COLUMNS, PATH, table_columns
from midimatch_spark.runs.aligning import KEY, aligned_lookup
from midimatch_spark.runs.pairs import verdict_of
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import AlignSettings
from midimatch_spark.stages.narrow import in_ranges, table_of
from midimatch_spark.stages.pairs import map_pairs
from midimatch_spark.store import schemas
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.schemas import Row

_IDS = "midi_id string, audio_id string"
_ALIGNMENTS = ", ".join(
    [
        f"{_IDS}, confidence double, semitones int, best boolean",
        *(f"{name} array<double>" for name in PATH),
        "parts_left_out array<string>",
    ]
)
# For each table with many rows for a pair: its columns as they are, and as one list for each pair.
_FLAT = {table: ", ".join(f"{name} {kind}" for name, kind in columns.items()) for table, columns in COLUMNS.items()}
_LISTS = {
    table: ", ".join(f"{table}_{name} array<{kind}>" for name, kind in columns.items())
    for table, columns in COLUMNS.items()
}
_GIVEN = [*KEY, "confidence", "semitones", "best"]  # by the driver, of each pair
_PAIRS_PER_TASK = 100  # whose notes a worker holds at once


def update_tables(store: WorkingStore, pairs: Sequence[Row], min_quality: float) -> None:
    """Bring the tables of `schemas.EXPORTED` up to some aligned pairs. If pairs only came, their rows are added."""
    state = store.manifest.export
    # A pair's own confidence, as its files have it. The store's would change with every file that is added.
    pairs = [pair | {"confidence": verdict_of(pair).confidence} for pair in pairs]
    inputs = _digest(pairs, min_quality)
    tables = [table for table in schemas.EXPORTED if state.tables != inputs or not store.is_whole(table)]
    if not tables:
        return
    for table in tables:
        store.check_replaceable(table)
    kept: dict[str, list[str]] = {}
    if state.tables != inputs and (new := _only_new(store, pairs, min_quality)):
        kept = {table: store.keepable_parts(table) for table in tables}
        pairs, kept = (new, kept) if all(kept.values()) else (pairs, {})
    engine = store.engine
    with store.showing("tables") as progress:
        state.tables = None
        progress.steps = 2
        rows = in_ranges(table_of(pairs, _GIVEN), engine.task_count(len(pairs), _PAIRS_PER_TASK))
        schema = ", ".join([_ALIGNMENTS, *_LISTS.values()])
        piece = store.write_piece(map_pairs(engine, partial(_lists, min_quality), schema, rows, aligned_lookup(store)))
        progress.step = 1
        for table in tables:
            if table == "alignments":
                made = engine.map(lambda share: share.tables, _ALIGNMENTS, Dealt(store.stored([piece]), _ALIGNMENTS))
            else:
                lists = Dealt(store.stored([piece]), f"{_IDS}, {_LISTS[table]}")
                made = engine.map(partial(_flattened, table), f"{_IDS}, {_FLAT[table]}", lists)
            store.publish(table, store.write_piece(made), kept.get(table, []))
        state.tables = inputs
        store.save()


def _digest(pairs: Sequence[Row], min_quality: float) -> str:
    return digest_of(build_digest(), min_quality, sorted([pair[name] for name in _GIVEN] for pair in pairs))


def _only_new(store: WorkingStore, pairs: Sequence[Row], min_quality: float) -> list[Row]:
    """The pairs that the tables lack. There are none if a pair that they hold has changed or gone."""
    if not store.manifest.export.tables or not store.is_whole("alignments"):
        return []
    ids = itemgetter("midi_id", "audio_id")
    held = set(map(ids, store.arrow("alignments", schemas.names(_IDS)).to_pylist()))
    if _digest([pair for pair in pairs if ids(pair) in held], min_quality) != store.manifest.export.tables:
        return []
    return [pair for pair in pairs if ids(pair) not in held]


def _lists(min_quality: float, rows: list[Row]) -> Iterator[Row]:
    return (row | table_columns(AlignedPair.of(row, min_quality, AlignSettings())) for row in rows)


def _flattened(table: str, lists: Share) -> Iterator[pa.Table]:
    for pairs in lists.tables:
        columns = {name: pairs[f"{table}_{name}"].combine_chunks() for name in COLUMNS[table]}
        owners = pc.list_parent_indices(next(iter(columns.values())))
        ids = {name: pairs[name].take(owners) for name in schemas.names(_IDS)}
        yield pa.table(ids | {name: column.flatten() for name, column in columns.items()})
