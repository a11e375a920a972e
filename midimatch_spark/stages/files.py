"""Fold the copies among hashed files into one row of `midis` or `recordings`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import TASK, Dealt, Engine, Rows
from midimatch_spark.engines.shares import Share
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages.hashing import HASHED
from midimatch_spark.stages.narrow import looked_up, tasks_by
from midimatch_spark.stages.reading import ANALYSIS, AUDIO
from midimatch_spark.store import schemas
from midimatch_spark.store.paths import first_track_id

_ROWS_PER_TASK = 4096  # each writes one file, which is what a change to one row rewrites


def paths_by_id(files: pa.Table) -> dict[str, list[str]]:
    """List the paths of all copies of each file, from rows with a `status`, an `id` and a `path`."""
    hashed = files.filter(pc.field("status") == HASHED)
    paths = defaultdict[str, set[str]](set)
    for key, path in zip(hashed["id"].to_pylist(), hashed["path"].to_pylist(), strict=True):
        paths[key].add(path)
    return {key: sorted(copies) for key, copies in paths.items()}


def distinct_files(
    engine: Engine, hashed: Rows, side: Side, paths: Mapping[str, list[str]], batches: Mapping[str, int], columns: str
) -> Rows:
    """Make a row for each id of `batches`: the id, its `paths`, and its `columns` among the `hashed` rows."""
    ids = sorted(batches, key=lambda key: (batches[key], key))
    wanted = schemas.as_table(
        ({"id": key, "paths": paths[key], "batch": batches[key]} for key in ids),
        "id string, paths array<string>, batch int",
    )
    wanted = wanted.append_column(TASK, pa.array(np.arange(len(ids)) // _ROWS_PER_TASK))
    content = ", ".join(["id string", *(column for column in columns.split(", ") if column != "batch int")])
    schema = f"{schemas.ID[side]} string, paths array<string>, {columns}"
    return engine.map(partial(_folded, side), schema, wanted, Dealt(hashed, content, tasks_by(wanted, "id")))


def _folded(side: Side, wanted: Share, hashed: Share) -> Iterator[pa.Table]:
    files = wanted.whole()
    contents = hashed.whole().filter(pc.field("duration_s").is_valid())  # a copy's row has no content
    files = files.filter(pc.field("id").isin(contents["id"]))
    contents = looked_up(contents, "id", files["id"])
    columns = {name: table[name] for table in (contents, files) for name in table.column_names}
    columns[schemas.ID[side]] = files["id"]
    if side == "audio":
        columns["kind"] = contents["kind"].fill_null(AUDIO)
        # That of audio comes from its names, which may change while the content does not.
        from_names = pa.array(map(first_track_id, files["paths"].to_pylist()), pa.string())
        columns["track_id"] = pc.if_else(pc.equal(columns["kind"], ANALYSIS), contents["track_id"], from_names)
    yield pa.table(columns)
