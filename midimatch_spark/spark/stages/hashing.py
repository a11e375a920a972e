"""Hash the listed files, and fold copies into one row.

A tar can be read only from its start. So that all cores share a large one, one task first *unpacks* it into chunks,
reading it once, and a shuffle deals those out. A remote zip and an aggregate go the same way.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain, groupby
from typing import Any

from pyspark import Broadcast
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.remote import Connections
from midimatch_spark.spark.inputs import chunks
from midimatch_spark.spark.inputs.reach import Reach, reach_of_files, with_content
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.columns import require_columns, with_null_columns
from midimatch_spark.spark.versions import partitioned_by_number
from midimatch_spark.spark.worker import broadcast_once, map_rows
from midimatch_spark.store import schemas
from midimatch_spark.store.added_columns import ADDED
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated
from midimatch_spark.tasks.hashing import HASHED, LISTED, REJECTED, Work, hash_all, read_all
from midimatch_spark.tasks.listing import TYPICAL_BYTES, WORTH_UNPACKING
from midimatch_spark.tasks.reading import ANALYSIS, AUDIO, Unhashed

# `number` counts a container's items. `place` does too, but counts a large item as several.
UNPACKED = f"{schemas.LISTED}, path string, reason string, {schemas.NAMES}, number long, place long, {chunks.COLUMNS}"
TASKS_PER_CORE = 4  # so that one slow task leaves no core idle for long


def hash_files(
    files: DataFrame, side: Side, hasher: HasherFile, settings: Settings | None = None, *, remote: bool = True
) -> DataFrame:
    """Hash files, into one row for each file, archive member or track, with its `status`: hashed, rejected or skipped.

    `remote=False` promises that every file is local and that none is a large tar, which saves two looks.
    """
    settings = settings or Settings()
    require_columns(files, "files", schemas.names(schemas.LISTING)[:-1], "Pass what `list_files` gave.")
    reach = reach_of_files(files) if remote else Reach({})
    large = is_unpackable(WORTH_UNPACKING * TYPICAL_BYTES[side])
    if not remote or files.where(large).isEmpty():
        return hash_in_place(files, side, hasher, settings, reach)
    unpacked = unpack(files.where(large), side, hasher, settings, reach)
    in_place = hash_in_place(files.where(~large), side, hasher, settings, reach)
    return in_place.unionByName(hash_unpacked(unpacked, side, hasher, settings))


def is_unpackable(least_bytes: int) -> Column:
    """Tell whether a row of the listing is a container of that size, which one task would have to hash alone."""
    return F.col("container") & (F.col("shards") == 1) & (F.col("size") >= least_bytes)


def packing_key(side: Side) -> Column:
    """Make the key that deals files to tasks. Copies of a MIDI file have one size, so they meet and are hashed once.

    Recordings go by name, because previews at a constant bit rate all have one size.
    """
    return F.xxhash64("size" if side == "midi" else "file", "shard")


def hash_in_place(files: DataFrame, side: Side, hasher: HasherFile, settings: Settings, reach: Reach) -> DataFrame:
    """Hash as `hash_files` does, with each row of the listing read and hashed by one task."""
    spark = files.sparkSession
    tasks = with_content(files, reach, lambda rows: rows.repartition(TASKS_PER_CORE * cores(spark), packing_key(side)))
    work = partial(_hash_listed, side, broadcast_once(spark, hasher), settings, reach.connections)
    return map_rows(tasks, work, schemas.HASHED)


def unpack(files: DataFrame, side: Side, hasher: HasherFile, settings: Settings, reach: Reach) -> DataFrame:
    """Read the items of some containers into `UNPACKED` rows. Of an analysis, only what the hasher needs is kept."""
    spark = files.sparkSession
    # All have one shard. Naming a partition only keeps Spark from warning that there is none.
    count, turn = cores(spark), F.row_number().over(Window.partitionBy("shards").orderBy(F.desc("size"), "file"))
    tasks = with_content(
        files, reach, lambda rows: partitioned_by_number(rows.withColumn("n", turn % count), count, "n").drop("n")
    )
    work = partial(_unpack_all, side, broadcast_once(spark, hasher), settings, reach.connections)
    return map_rows(tasks, work, UNPACKED)


def hash_unpacked(unpacked: DataFrame, side: Side, hasher: HasherFile, settings: Settings) -> DataFrame:
    """Hash what `unpack` gave, into rows like those of `hash_files`."""
    spark = unpacked.sparkSession
    count = TASKS_PER_CORE * cores(spark)
    dealt = unpacked.withColumn("task", F.pmod(F.col("number") + F.hash("file"), F.lit(count)).cast("int"))
    tasks = partitioned_by_number(dealt, count, "task").sortWithinPartitions("file", "number", "part")
    return map_rows(tasks, partial(_hash_chunks, side, broadcast_once(spark, hasher), settings), schemas.HASHED)


def distinct_files(hashed: DataFrame, side: Side) -> DataFrame:
    """Fold copies into the `midis` or `recordings` table, with the `features` that the re-rank needs."""
    columns = [*schemas.names(schemas.CONTENT), *(schemas.names(schemas.NAMES) if side == "audio" else ())]
    hashed = with_null_columns(hashed, "descriptors", "embedding")
    require_columns(hashed, "hashed", ["id", "path", "status", *columns], "Pass what `hash_files` gave.")
    return folded(hashed, hashed.withColumn("batch", F.lit(0)), side, columns)


def folded(files: DataFrame, contents: DataFrame, side: Side, columns: list[str]) -> DataFrame:
    """Make a row for each id among the hashed `files`: its `paths`, and its earliest `batch` of `contents`."""
    paths = files.where(F.col("status") == HASHED).select("id", "path")
    contents = contents.where(F.col("duration_s").isNotNull()).select(
        "id", "batch", F.struct(*columns).alias("content")
    )
    both = paths.unionByName(contents, allowMissingColumns=True).groupBy("id")  # one shuffle, where a join takes three
    rows = both.agg(F.array_sort(F.collect_set("path")).alias("paths"), F.min_by("content", "batch").alias("content"))
    rows = rows.where("size(paths) > 0 and content is not null").selectExpr(
        f"id as {schemas.ID[side]}", "paths", "content.*"
    )
    if side == "midi":
        return rows
    from_names = ADDED["recordings"]["track_id"].sql()  # which may change while the content does not
    track_id = F.expr(f"if(kind = '{ANALYSIS}', track_id, {from_names})")
    return rows.withColumns({"kind": F.coalesce("kind", F.lit(AUDIO)), "track_id": track_id})


def rejects(files: DataFrame, side: Side) -> DataFrame:
    """Select one side's rows of the `rejects` table."""
    return files.where(F.col("status") == REJECTED).select("path", F.lit(f"hash-{side}").alias("stage"), "reason")


def _unpack_all(
    side: Side, hasher: "Broadcast[HasherFile]", settings: Settings, connections: Connections, files: Iterator[Any]
) -> Iterator[Row]:
    child = isolated(hasher.value, settings.hash.timeout_s)
    for file in files:
        place = 0
        for number, (listed, item) in enumerate(read_all(side, connections, child, iter([file]))):
            row, chunk = listed | item._asdict() | {"number": number, "place": place}, {"part": 0}
            if item.source is None:
                yield row | chunk
            else:
                for chunk in chunks.chunks_of(item.source):
                    yield row | chunk
            place += 1 + chunk["part"]


def _hash_listed(
    side: Side, hasher: "Broadcast[HasherFile]", settings: Settings, connections: Connections, files: Iterator[Any]
) -> Iterator[Row]:
    child = isolated(hasher.value, settings.hash.timeout_s)
    return hash_all(side, hasher.value, settings, read_all(side, connections, child, files))


def _hash_chunks(side: Side, hasher: "Broadcast[HasherFile]", settings: Settings, rows: Iterator[Any]) -> Iterator[Row]:
    def work() -> Work:
        for _, group in groupby(rows, lambda row: (row.file, row.number)):
            first = next(group)
            known = {name: getattr(first, name) for name in Unhashed._fields if name != "source"}
            whole = nullcontext() if first.content is None else chunks.put_together(chain([first], group))  # noqa: B031
            with whole as source:
                yield {name: getattr(first, name) for name in LISTED}, Unhashed(source=source, **known)

    return hash_all(side, hasher.value, settings, work())
