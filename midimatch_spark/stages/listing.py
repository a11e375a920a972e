"""List the input files: a row for each, or for each shard of a large zip."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Engine
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import InputError
from midimatch_spark.media.analysis_files import looks_like_analysis
from midimatch_spark.sources import collection, remote_listing
from midimatch_spark.sources.collection import Found, Side, Walk, is_archive, is_container, is_remote
from midimatch_spark.sources.remote import Connections, origin_of
from midimatch_spark.stages.narrow import in_turn, table_of
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

# Several tasks read a large local zip, each for its share of the members.
_SHARD_BYTES = {"midi": 16 << 20, "audio": 256 << 20}
_MOST_SHARDS = 128
# The shard of a large local tar. Older stores shared those out too, and none of their shards may pass for the whole.
_WHOLE = -1
_FEW = 20_000  # files, which the driver lists in less time than a job takes
# What a typical file takes up in an archive, by which a container's work is guessed from its size.
TYPICAL_BYTES = {"midi": 10 << 10, "audio": 256 << 10}


def list_files(engine: Engine, paths: Sequence[str], side: Side) -> pa.Table:
    """List the files under some PATHs, as rows of `schemas.LISTING`. The driver lists what only Hadoop can reach."""
    connections = engine.reach(paths).connections
    walks: list[Walk] = []
    rows: list[Row] = []
    for path in paths:
        if not is_remote(path):
            walks += collection.plan_walks(path)
            continue
        files = engine.file_system(path)
        if connection := connections.get(origin_of(files.root)):
            planned = [
                Walk(*walk) for walk in engine.on_worker(partial(remote_listing.plan_walks, files.root, connection))
            ]
            walks += planned
        else:
            planned = remote_listing.plan_walks(files.root, files)
            rows += [row for walk in planned for row in listed_rows(side, walk, remote_listing.walk(walk, files))]
        if not planned:
            raise InputError(f"{path}: no such file or folder")

    few = [] if connections else list(islice(_walk_all(side, {}, walks), _FEW))
    if connections or len(few) == _FEW:
        tasks = in_turn(table_of([walk._asdict() for walk in walks], Walk._fields), engine.task_count(len(walks)))
        walked = engine.collect(
            engine.map(partial(_walk_share, side, connections), schemas.LISTING, tasks), schemas.LISTING
        )
    else:
        walked = schemas.as_table(few, schemas.LISTING)
    return _each_once(pa.concat_tables([walked, schemas.as_table(rows, schemas.LISTING)]))


def guessed_files(listing: pa.Table, side: Side) -> np.ndarray:
    """Guess how many files each row of a listing stands for: one, or of a container as many as its size suggests."""
    size, shards, container = (listing[name].to_numpy() for name in ("size", "shards", "container"))
    return np.where(container, np.maximum(size // (shards * TYPICAL_BYTES[side]), 1), 1)


def _each_once(listing: pa.Table) -> pa.Table:
    """A file may lie under several PATHs."""
    keys = ["file", "shard"]
    rest = [(name, "max" if name == "likely" else "min") for name in listing.column_names if name not in keys]
    once = listing.group_by(keys, use_threads=False).aggregate(rest)
    return once.rename_columns({f"{name}_{how}": name for name, how in rest}).select(listing.column_names)


def _walk_share(side: Side, connections: Connections, walks: Share) -> Iterator[Row]:
    return _walk_all(side, connections, (Walk(**walk) for walk in walks))


def _walk_all(side: Side, connections: Connections, walks: Iterable[Walk]) -> Iterator[Row]:
    for walk in walks:
        connection = connections.get(origin_of(walk.root))
        yield from listed_rows(
            side, walk, remote_listing.walk(walk, connection) if connection else collection.walk(walk)
        )


def listed_rows(side: Side, task: Walk, files: Iterable[Found]) -> Iterator[Row]:
    """Describe some files. `likely` turns true at the first file that may be music, and no later one is opened."""
    likely = False
    is_local = task.root.startswith("/")
    for found in files:
        likely = likely or not is_local or _may_be_music(side, found.file)
        row = found._asdict() | {"root": task.root, "container": is_container(found.file), "likely": likely}
        shards = min(found.size // _SHARD_BYTES[side] + 1, _MOST_SHARDS) if is_local and is_archive(found.file) else 1
        if shards > 1 and not found.file.lower().endswith(".zip"):
            yield row | {"shard": _WHOLE, "shards": 1}
        else:
            yield from (row | {"shard": shard, "shards": shards} for shard in range(shards))


def _may_be_music(side: Side, file: str) -> bool:
    head = partial(collection.head_of, file)
    if is_archive(file) or collection.belongs_to(side, file, head):
        return True
    with suppress(OSError):
        return (
            side == "audio" and collection.may_be_analysis(file, head) and looks_like_analysis(collection.locate(file))
        )
    return True  # reading it will fail, and be reported
