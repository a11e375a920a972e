"""Spark SQL over a store's tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from midimatch_spark.engines.engine import Queried
from midimatch_spark.errors import InputError, QueryError
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.store import schemas


@contextmanager
def query(store: WorkingStore, text: str) -> Iterator[tuple[list[str], Iterator[dict[str, Any]]]]:
    """Run a query, and give its columns and rows. A mistake in it, or a damaged table, raises `InputError`."""
    tables = {}
    for name in filter(store.is_whole, schemas.TABLES):
        stored = store.stored_table(name)
        tables[name] = Queried(stored, store.update_of(name, store.parts(stored.places)))
    try:
        with store.engine.query(tables, text) as (columns, rows):
            names = [name + "_" * columns[:n].count(name) for n, name in enumerate(columns)]  # a join may repeat one
            yield names, (dict(zip(names, row, strict=True)) for row in rows)
    except QueryError as error:
        for name in schemas.TABLES:
            if "TABLE_OR_VIEW_NOT_FOUND" in str(error) and f"`{name}`" in str(error).lower():
                store.require(name)
        raise InputError(f"{error} The tables are {', '.join(store.tables())}.") from None
