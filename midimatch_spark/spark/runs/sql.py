"""Spark SQL over a store's tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.errors import PySparkException

from midimatch_spark.errors import InputError
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store import schemas


@contextmanager
def query(store: SparkStore, text: str) -> Iterator[tuple[list[str], Iterator[dict[str, Any]]]]:
    """Run a query, and give its columns and rows. A mistake in it, or a damaged table, raises `InputError`."""
    for name in schemas.TABLES:
        if store.is_whole(name):
            store.table(name).createOrReplaceTempView(name)
        else:
            store.spark.catalog.dropTempView(name)  # a notebook's session may have one of another store
    try:
        result = store.spark.sql(text)
        # A join may give two columns one name.
        names = [name + "_" * result.columns[:n].count(name) for n, name in enumerate(result.columns)]
        result = result.toDF(*names).persist()
        try:
            result.count()  # fails, if it is going to, before any row is printed
            yield names, (row.asDict(recursive=True) for row in result.toLocalIterator())
        finally:
            result.unpersist()
    except PySparkException as error:
        if not (error.getSqlState() or "").startswith(("22", "42", "0A")):  # bad data, bad syntax, not supported
            raise
        cause = str(error).strip().partition("\n")[0].partition(" SQLSTATE")[0]
        for name in schemas.TABLES:
            if "TABLE_OR_VIEW_NOT_FOUND" in cause and f"`{name}`" in cause.lower():
                store.require(name)
        raise InputError(f"{cause} The tables are {', '.join(store.tables())}.") from None
