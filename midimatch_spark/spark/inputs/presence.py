"""Look, on the executors, for the files that a store names. They may have been moved or deleted since."""

from collections.abc import Iterator
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.paths import first_present, is_missing
from midimatch_spark.store.schemas import Row


def missing_files(files: DataFrame) -> DataFrame:
    """Keep each distinct `file` that is gone."""
    return map_rows(files.select("file").distinct(), _missing, "file string")


def with_audio_path(rows: DataFrame) -> DataFrame:
    """Replace a recording's `paths` by an `audio_path`: the first copy that is there. Rows have an `audio_id`."""
    copies = rows.where("size(paths) > 1").select("audio_id", "paths").dropDuplicates(["audio_id"])
    chosen = map_rows(copies, _present, "audio_id string, present string")
    rows = rows.join(chosen, "audio_id", "left").withColumn("audio_path", F.coalesce("present", F.col("paths")[0]))
    return rows.drop("present", "paths")


def _missing(rows: Iterator[Any]) -> Iterator[Row]:
    return ({"file": row.file} for row in rows if is_missing(row.file))


def _present(rows: Iterator[Any]) -> Iterator[Row]:
    return ({"audio_id": row.audio_id, "present": first_present(row.paths)} for row in rows)
