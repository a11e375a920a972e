"""Hash one side of a new store as one batch, and make its table."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.local.workers import Workers
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.added_columns import first_track_id
from midimatch_spark.store.manifest import Batch
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.store import Store
from midimatch_spark.tasks.bookkeeping import check_most_were_read, check_some_are_usable, close_hashing
from midimatch_spark.tasks.child import isolated
from midimatch_spark.tasks.hashing import HASHED, REJECTED, hash_all, read_all
from midimatch_spark.tasks.progress import Bar, drawing
from midimatch_spark.tasks.reading import ANALYSIS

BATCH = 1
_TASKS_PER_WORKER = 24  # so that the last keeps no worker waiting for long
_ROWS_PER_GROUP = 32  # `find` and `identify` read a whole group to get at one row


def hash_side(store: Store, workers: Workers, side: Side, paths: Sequence[str], listing: pa.Table) -> dict[str, Any]:
    """Hash the files of a listing, and give the counts as `spark.runs.hashing.update_hashes` does."""
    state, files = store.manifest.hashing(side), listing.sort_by([("size", "descending")]).to_pylist()
    size = len(files) // (_TASKS_PER_WORKER * workers.cores) + 1
    with drawing(Bar(f"hash-{side}")) as bar:
        tasks = [files[start : start + size] for start in range(0, len(files), size)]
        hashed = pa.concat_tables(workers.map(partial(_hash_files, side), tasks, bar))
        state.batches, state.numbered = [Batch(BATCH, store.write_arrow(hashed, "zstd", _ROWS_PER_GROUP))], BATCH
        state.pending, state.timeout_s, state.rewritten = True, workers.settings.hash.timeout_s, state.version + 1
        store.publish_piece(schemas.TABLE[side], store.write_arrow(_distinct_files(hashed, side)))
        rejected = hashed.select(["path", "reason"]).filter(pc.equal(hashed["status"], REJECTED))
        add_rejects(store, [row | {"stage": f"hash-{side}"} for row in rejected.to_pylist()])
        close_hashing(store, side, hashed["status"])
        state.add_time(bar.elapsed_s)
        store.save()
    check_most_were_read(store, side)
    check_some_are_usable(store, side, paths)
    return state.counts | {"read": len(files), "gone": 0, "changed": True, "missing": []}


def add_rejects(store: Store, rows: list[Row]) -> None:
    """Add rows to the table `rejects`, which is made if there is none."""
    earlier = store.arrow("rejects").to_pylist() if "rejects" in store.tables() else []
    store.publish_piece("rejects", store.write_arrow(schemas.as_table([*earlier, *rows], schemas.REJECTS)))


def _hash_files(side: Side, hasher: HasherFile, settings: Settings, files: list[Row]) -> pa.Table:
    listed = (SimpleNamespace(**file, content=None) for file in files)
    work = read_all(side, {}, isolated(hasher, settings.hash.timeout_s), listed)
    return schemas.as_table(hash_all(side, hasher, settings, work), schemas.HASHED)


def _distinct_files(hashed: pa.Table, side: Side) -> pa.Table:
    """Fold copies into one row, as `spark.stages.hashing.folded` does."""
    paths, with_content = defaultdict[str, set[str]](set), dict[str, int]()
    for number, row in enumerate(hashed.select(["status", "id", "path", "duration_s"]).to_pylist()):
        if row["status"] == HASHED:
            paths[row["id"]].add(row["path"])
        if row["duration_s"] is not None:
            with_content.setdefault(row["id"], number)
    rows = hashed.drop_columns(["features", "embedding"]).take(pa.array(with_content.values(), pa.int64()))
    columns = {name: rows[name] for name in rows.column_names} | {schemas.ID[side]: rows["id"]}
    columns["paths"] = pa.array([sorted(paths[key]) for key in with_content], pa.list_(pa.string()))
    columns["batch"] = pa.array([BATCH] * len(rows), pa.int32())
    named = zip(*(columns[name].to_pylist() for name in ("kind", "track_id", "paths")), strict=True)
    track_ids = [own if kind == ANALYSIS else first_track_id(copies) for kind, own, copies in named]
    columns["track_id"] = pa.array(track_ids, pa.string())
    return pa.table(columns).select([schemas.ID[side], "paths", *schemas.names(schemas.KEPT[side])])
