"""All that differs between the versions of Spark that are supported, 3.5 to 4.3.

Everywhere else, use only what 3.5 has.
"""

import logging

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from midimatch_spark.errors import MidimatchError

VERSION = tuple(int(part) for part in pyspark.__version__.split(".")[:2])
OLDEST = (3, 5)
OLDEST_JAVA = 17 if VERSION >= (4, 0) else 8
_NEWEST_JAVA_OF_SPARK_3 = 17  # its Arrow, version 12, cannot make buffers on Java 21
_NEWEST_JAVA_BEFORE_SPARK_4_2 = 22  # its Hadoop calls `Subject.getSubject`, which fails from Java 23 on
NEEDS_CLASSIC = (
    "This needs a classic Spark session, and Spark Connect gives none. Submit it with spark-submit, or unset "
    "SPARK_REMOTE. On Databricks, use a cluster with dedicated access."
)
# Spark 3 can bound a batch for Python only by its rows.
BATCH_LIMIT = (
    {"spark.sql.execution.arrow.maxBytesPerBatch": "16m"}
    if VERSION >= (4, 0)
    else {"spark.sql.execution.arrow.maxRecordsPerBatch": "64"}
)
_PANDAS_BY_ARROW = "spark.sql.execution.arrow.pyspark.enabled"


def check_session(session: object) -> None:
    """Raise `MidimatchError` for a session that cannot do the work.

    Spark Connect has no broadcasts and no Hadoop file systems. A Spark may start on a Java that is too new for it.
    """
    if ".connect." in type(session).__module__:
        raise MidimatchError(NEEDS_CLASSIC)
    if VERSION < (4, 2) and (jvm := getattr(session, "_jvm", None)):
        check_java_is_not_too_new(int(jvm.java.lang.System.getProperty("java.specification.version").split(".")[-1]))


def check_java_is_not_too_new(java: int) -> None:
    """Raise `MidimatchError` if this Spark does not work on the major version `java`."""
    needed = (4, 2) if java > _NEWEST_JAVA_BEFORE_SPARK_4_2 else (4, 0) if java > _NEWEST_JAVA_OF_SPARK_3 else OLDEST
    if needed > max(VERSION, OLDEST):
        ours, later = ("{}.{}".format(*version) for version in (VERSION, needed))
        raise MidimatchError(
            f"Spark {ours} does not work on Java {java}. Set JAVA_HOME to Java 17, or use Spark {later} or later."
        )


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Make a DataFrame of a table of the driver's. Unlike a list of rows, it needs no Python worker to be read."""
    if VERSION >= (4, 0):
        return spark.createDataFrame(table if len(table) else table.schema.empty_table())  # it needs one chunk
    before = spark.conf.get(_PANDAS_BY_ARROW) or "false"
    spark.conf.set(_PANDAS_BY_ARROW, "true")
    try:
        return spark.createDataFrame(table.to_pandas(integer_object_nulls=True), from_arrow_schema(table.schema))
    finally:
        spark.conf.set(_PANDAS_BY_ARROW, before)


def to_arrow(frame: DataFrame) -> pa.Table:
    """Collect all rows on the driver."""
    if VERSION >= (4, 0):
        return frame.toArrow()
    batches = frame._collect_as_arrow()  # type: ignore[operator]
    return pa.Table.from_batches(batches) if batches else to_arrow_schema(frame.schema).empty_table()


def partitioned_by_number(frame: DataFrame, count: int, column: str) -> DataFrame:
    """Make `count` partitions, with each row in the one that its `column` (0 to `count` - 1) names.

    Only the newest Spark has `repartitionById`. Every version places a row by the Murmur3 hash of its key, so each
    number is swapped for a key that is known to land there.
    """
    tried = np.arange(40 * count, dtype=np.uint32)  # leaves a partition without a key once in e ** 40 times
    _, keys = np.unique(_murmur3(tried).astype(np.int64) % count, return_index=True)
    key_of_number = F.split(F.lit(",".join(map(str, keys))), ",")  # one call into the JVM, however many there are
    return frame.repartition(count, key_of_number[F.col(column)].cast("int"))


def _murmur3(values: np.ndarray) -> np.ndarray:
    """Spark's `hash` of 32-bit integers: MurmurHash3 with the seed 42."""

    def rotated(words: np.ndarray, bits: int) -> np.ndarray:
        return (words << bits) | (words >> (32 - bits))

    block = rotated(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    state = (rotated(block ^ 42, 13) * 5 + np.uint32(0xE6546B64)) ^ 4  # the key is four bytes long
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        state = (state ^ (state >> shift)) * np.uint32(factor)
    return (state ^ (state >> 16)).view(np.int32)


def quiet_error_logs() -> None:
    """Keep Spark 4 from printing each error a second time, as JSON."""
    if VERSION >= (4, 0):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(name).setLevel(logging.CRITICAL)
