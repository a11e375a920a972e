"""List the input files, on the executors. The driver lists what only Hadoop can reach."""

import os
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from midimatch_spark.errors import InputError
from midimatch_spark.sources import collection, remote_listing
from midimatch_spark.sources.collection import Side, Walk, is_remote
from midimatch_spark.sources.remote import Connections, origin_of
from midimatch_spark.spark.hadoop import HadoopFiles
from midimatch_spark.spark.inputs.reach import reach_of
from midimatch_spark.spark.versions import check_session, from_arrow
from midimatch_spark.spark.worker import map_rows, on_executor
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.listing import listed_rows


def list_files(spark: SparkSession, paths: str | os.PathLike | Sequence[str | os.PathLike], side: Side) -> DataFrame:
    """List the files under `paths`, a row for each or for each shard of a large zip. `side` is "midi" or "audio"."""
    check_session(spark)
    texts = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not texts:
        raise InputError("no path was given")
    reach, walks, listed = reach_of(spark, texts), list[Walk](), list[Row]()
    for path in texts:
        if not is_remote(path):
            walks += collection.plan_walks(path)
            continue
        files = HadoopFiles(spark, path)
        if connection := reach.connections.get(origin_of(files.root)):
            planned = [
                Walk(*task) for task in on_executor(spark, partial(remote_listing.plan_walks, files.root, connection))
            ]
            walks += planned
        else:
            planned = remote_listing.plan_walks(files.root, files)
            listed += [row for task in planned for row in listed_rows(side, task, remote_listing.walk(task, files))]
        if not planned:
            raise InputError(f"{path}: no such file or folder")

    frames = [from_arrow(spark, pa.Table.from_pylist(listed))] if listed else []
    if walks or not frames:
        tasks = from_arrow(
            spark,
            pa.table({name: pa.array([getattr(task, name) for task in walks], pa.string()) for name in Walk._fields}),
        )
        frames.append(map_rows(tasks, partial(_walk_all, side, reach.connections), schemas.LISTING))
    rows = reduce(DataFrame.unionByName, frames).selectExpr(*schemas.casts(schemas.LISTING))
    if len(texts) == 1 and "{" not in texts[0]:  # no file can come twice
        return rows
    rest = [name for name in schemas.names(schemas.LISTING) if name not in ("file", "shard", "likely")]
    return rows.groupBy("file", "shard").agg(
        *(F.min(name).alias(name) for name in rest), F.max("likely").alias("likely")
    )


def _walk_all(side: Side, connections: Connections, tasks: Iterator[Any]) -> Iterator[Row]:
    for task in (Walk(*row) for row in tasks):
        connection = connections.get(origin_of(task.root))
        yield from listed_rows(
            side, task, remote_listing.walk(task, connection) if connection else collection.walk(task)
        )
