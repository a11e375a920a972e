"""The way to Spark's Python workers: the hasher as a broadcast, and rows as pandas batches."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import pandas as pd
from pyspark import Broadcast
from pyspark.sql import DataFrame, SparkSession

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

_BATCH_ROWS, _BATCH_BYTES = 2048, 4 << 20
_broadcasts: dict[tuple[str, str], "Broadcast[HasherFile]"] = {}  # on the driver, by application and digest


def broadcast_once(spark: SparkSession, hasher: HasherFile) -> "Broadcast[HasherFile]":
    """Send a hasher to the executors, unless this application has. A worker then keeps it from batch to batch."""
    key = spark.sparkContext.applicationId, hasher.digest
    if key not in _broadcasts:
        _broadcasts[key] = spark.sparkContext.broadcast(hasher)
    return _broadcasts[key]


def map_rows(frame: DataFrame, work: Callable[[Iterator[Any]], Iterable[Row]], schema: str) -> DataFrame:
    """Run `work` on each partition, from rows as named tuples to rows as dicts. Missing keys are null."""
    return frame.mapInPandas(partial(_in_batches, work, schemas.names(schema)), schema)


def on_executor(spark: SparkSession, question: Callable[[], Any]) -> Any:
    """Make one call on some executor. Its answer comes back as JSON, so a tuple is a list."""
    asked = map_rows(
        spark.range(0, 1, 1, 1), lambda rows: ({"answer": json.dumps(question())} for _ in rows), "answer string"
    )
    return json.loads(asked.collect()[0].answer)


def _in_batches(
    work: Callable[[Iterator[Any]], Iterable[Row]], columns: list[str], batches: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    held, size = [], 0
    for row in work(row for batch in batches for row in batch.itertuples(index=False)):
        held.append([row.get(name) for name in columns])
        size += sum(len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0) for value in held[-1])
        if len(held) == _BATCH_ROWS or size > _BATCH_BYTES:
            yield pd.DataFrame(held, columns=columns, dtype=object)
            held, size = [], 0
    if held:
        yield pd.DataFrame(held, columns=columns, dtype=object)
