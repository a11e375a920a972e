"""Make `midis`, `recordings` and `rejects` from the batches of files that a store has hashed.

A file keeps the number of the batch in which its content entered the table. Search goes by those numbers.
New rows go into new Parquet files, and an old one is written again only if a row in it changes.
"""

from collections.abc import Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import Side
from midimatch_spark.spark.stages import hashing as hash_stage
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.versions import from_arrow, to_arrow
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import pieces_of_files
from midimatch_spark.store.manifest import Batch, HashState
from midimatch_spark.tasks.bookkeeping import close_hashing
from midimatch_spark.tasks.hashing import HASHED, REJECTED

FILE = "file string"
_ROWS_PER_PART = 4096  # which is what a change to one row rewrites


def known_files(store: SparkStore, state: HashState) -> DataFrame:
    """Read a row for each file that one side has read and not dropped."""
    return store.read_pieces(pieces_of_files(state), schemas.FILES)


def publish_files(store: SparkStore, side: Side, had_rejects: bool) -> None:
    """Add the new batches to one side's table, and bring its paths and its counts up to date."""
    state, table = store.manifest.hashing(side), schemas.TABLE[side]
    new = [batch for batch in state.batches if batch.number > state.published]
    parts = store.keepable_parts(table)
    outdated = _outdated_parts(store, side) if parts else set()
    kept = [part for part in parts if part.rpartition("/")[2] not in outdated]
    contents = [_content(store, side, new)]
    if not kept or outdated:
        state.rewritten = state.version + 1
        contents += [_table_content(store, side, sorted({*parts} - {*kept}))] if table in store.tables() else []
    _publish(store, side, contents, kept)

    files = _statuses(store, state)
    if _distinct_ids(files) > store.manifest.rows[table]:  # rows were lost unseen, and may have missed a search
        state.numbered += 1
        state.rewritten = state.version + 1
        earlier = _content(store, side, [Batch(state.numbered, batch.piece) for batch in state.batches])
        _publish(store, side, [_table_content(store, side), earlier])
    if lost := _distinct_ids(files) - store.manifest.rows[table]:
        raise InputError(f"{store.path}: _work has lost the hashes of {lost:,} files. Restore it, or make a new store.")

    if had_rejects or REJECTED in pc.unique(files["status"]).to_pylist() or "rejects" not in store.tables():
        publish_rejects(store)
    close_hashing(store, side, files["status"])


def rebuild_files(store: SparkStore, side: Side) -> None:
    """Make one side's table again, as it was last published. Nothing is hashed."""
    state, table = store.manifest.hashing(side), schemas.TABLE[side]
    batches = [batch for batch in state.batches if batch.number <= state.published]
    state.blocks, state.rewritten = [], state.version + 1  # a row may come back under another batch
    if not batches:  # the first run was cut short, and will write the table when it is finished
        store.check_replaceable(table)
        store.storage.delete(table)
        store.manifest.rows.pop(table, None)
        return
    # A file that was dropped and came back is in several batches, and entered the table with the last.
    rows = _content(store, side, batches).where("duration_s is not null")
    rows = rows.withColumn("batch", F.max("batch").over(Window.partitionBy("id")))
    _publish(store, side, [rows])
    if not state.pending and (lost := state.counts["hashed"] - store.manifest.rows[table]):
        store.manifest.rows.pop(table)
        store.save()
        raise InputError(f"{store.path}: _work has lost the hashes of {lost:,} files. Restore it, or make a new store.")


def lacks_rows(store: SparkStore, side: Side) -> bool:
    """Tell whether an earlier release has counted lost rows of a table as copies."""
    state = store.manifest.hashing(side)
    if state.pending or not state.counts.get("copies") or schemas.TABLE[side] in store.manifest.rows:
        return False
    return _distinct_ids(_statuses(store, state)) > state.counts["hashed"]


def publish_rejects(store: SparkStore) -> None:
    """Write the `rejects` table again, from both sides' files and the re-rank's failures."""
    states, failures = map(store.manifest.hashing, schemas.TABLE), store.manifest.rerank.rejects
    if not failures and not any(_has_rejects(store, state) for state in states):
        store.publish("rejects", schemas.as_table([], schemas.REJECTS))
        return
    frames = [hash_stage.rejects(_shown_files(store, store.manifest.hashing(side)), side) for side in schemas.TABLE]
    frames.append(store.read_pieces([failures] if failures else [], schemas.REJECTS))
    store.publish("rejects", reduce(DataFrame.unionByName, frames).coalesce(1))


def _has_rejects(store: SparkStore, state: HashState) -> bool:
    pieces = pieces_of_files(state)
    return bool(pieces and len(store.arrow_pieces(pieces, ["status"], ("status", [REJECTED]))))


def _shown_files(store: SparkStore, state: HashState) -> DataFrame:
    """Of the files that are missing, the tables show only those whose content has no other path."""
    known = known_files(store, state)
    if not state.missing:
        return known
    missing = store.read_pieces([state.missing], FILE)
    present, gone = known.join(missing, "file", "anti"), known.join(missing, "file", "semi")
    return present.unionByName(gone.where(F.col("status") == HASHED).join(present.select("id"), "id", "anti"))


def _statuses(store: SparkStore, state: HashState) -> pa.Table:
    if state.missing:
        return to_arrow(_shown_files(store, state).select("status", "id"))
    return store.arrow_pieces(pieces_of_files(state), ["status", "id"])


def _distinct_ids(files: pa.Table) -> int:
    return len(pc.unique(files.filter(pc.field("status") == HASHED)["id"]))


def _content(store: SparkStore, side: Side, batches: Sequence[Batch]) -> DataFrame:
    """One scan reads any number of batches. A row's batch is told by the folder that it lies in."""
    rows, numbers = (
        store.read_pieces([batch.piece for batch in batches], schemas.HASHED),
        [one.number for one in batches],
    )
    if len(set(numbers)) <= 1:
        return rows.withColumn("batch", F.lit(max(numbers, default=0))).select("id", *schemas.names(schemas.KEPT[side]))
    folders = [batch.piece.rpartition("/")[2] for batch in batches]
    numbered = from_arrow(store.spark, pa.table({"folder": folders, "batch": pa.array(numbers, pa.int32())}))
    rows = rows.withColumn("folder", F.element_at(F.split("_metadata.file_path", "/"), -2))
    return rows.join(F.broadcast(numbered), "folder").select("id", *schemas.names(schemas.KEPT[side]))


def _table_content(store: SparkStore, side: Side, parts: Sequence[str] = ()) -> DataFrame:
    rows = store.table(schemas.TABLE[side], parts)
    return rows.withColumnRenamed(schemas.ID[side], "id").select("id", *schemas.names(schemas.KEPT[side]))


def _outdated_parts(store: SparkStore, side: Side) -> set[str]:
    """The names of the table's files in which some row has gained or lost a path."""
    files = _shown_files(store, store.manifest.hashing(side)).where(F.col("status") == HASHED)
    now = files.groupBy("id").agg(F.array_sort(F.collect_set("path")).alias("paths"))
    rows = store.table(schemas.TABLE[side]).selectExpr(f"{schemas.ID[side]} id", "paths", "_metadata.file_name")
    return {row.file_name for row in rows.join(now, ["id", "paths"], "anti").select("file_name").distinct().collect()}


def _publish(store: SparkStore, side: Side, contents: list[DataFrame], kept: Sequence[str] = ()) -> None:
    """Write the rows that are not in the parts that are `kept`."""
    table, files = schemas.TABLE[side], _shown_files(store, store.manifest.hashing(side))
    if kept:
        files = files.join(store.table(table, kept).select(F.col(schemas.ID[side]).alias("id")), "id", "anti")
    rows = hash_stage.folded(files, reduce(DataFrame.unionByName, contents), side, schemas.names(schemas.KEPT[side]))
    store.publish(table, rows, kept, {"maxRecordsPerFile": str(_ROWS_PER_PART)})
