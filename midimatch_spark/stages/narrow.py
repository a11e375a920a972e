"""Work on the driver's narrow tables: match their rows up, and deal them out to tasks."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import TASK
from midimatch_spark.store.schemas import Row


def is_among(rows: pa.Table, others: pa.Table, keys: Sequence[str]) -> np.ndarray:
    """Say of each row whether one of `others` has the same values in the columns `keys`."""
    numbered = rows.select(keys).append_column("row number", pa.array(np.arange(len(rows))))
    found = np.zeros(len(rows), bool)
    found[numbered.join(others.select(keys), list(keys), join_type="left semi")["row number"].to_numpy()] = True
    return found


def among(rows: pa.Table, others: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Keep the rows that are among some others."""
    return rows.filter(is_among(rows, others, keys))


def without(rows: pa.Table, others: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Keep the rows that are not among some others."""
    return rows.filter(~is_among(rows, others, keys))


def distinct(rows: pa.Table, columns: Sequence[str]) -> pa.Table:
    """Keep some columns, and each combination of their values once."""
    return rows.group_by(list(columns), use_threads=False).aggregate([])


def looked_up(files: pa.Table, key: str, ids: pa.ChunkedArray) -> pa.Table:
    """Give the row of `files` that each id names in the column `key`. It is all null if there is none."""
    return files.take(pc.index_in(ids, files[key].combine_chunks()))


def ranks_within(groups: pa.ChunkedArray) -> np.ndarray:
    """Number each run of equal values, from 1."""
    numbers = group_numbers(groups)
    return np.arange(1, len(numbers) + 1) - np.searchsorted(numbers, numbers)


def group_numbers(values: pa.ChunkedArray) -> np.ndarray:
    """Number the distinct values from 0, in the order in which they first come."""
    return pc.index_in(values, pc.unique(values)).to_numpy().astype(np.int64)


def in_turn(rows: pa.Table, count: int, together: str | None = None) -> pa.Table:
    """Deal rows to `count` tasks as cards are dealt. Those with one value in the column `together` stay together."""
    numbers = group_numbers(rows[together]) if together else np.arange(len(rows))
    return rows.append_column(TASK, pa.array(numbers % count))


def in_ranges(rows: pa.Table, count: int, together: str | None = None) -> pa.Table:
    """Deal rows to `count` tasks so that neighbours stay together, as stored rows are read a group at a time."""
    numbers = group_numbers(rows[together]) if together else np.arange(len(rows))
    return rows.append_column(TASK, pa.array(numbers * count // (numbers.max(initial=0) + 1)))


def tasks_by(dealt: pa.Table, column: str, stored_as: str | None = None) -> pa.Table:
    """List the tasks that need each value of a column, as the `tasks` of a `Dealt` whose key is `stored_as`."""
    return distinct(dealt, [column, TASK]).select([column, TASK]).rename_columns([stored_as or column, TASK])


def table_of(rows: Sequence[Row], columns: Sequence[str]) -> pa.Table:
    """Make a table of some columns of the driver's rows. A column with nothing in it is text."""
    arrays = (pa.array([row[name] for row in rows]) for name in columns)
    return pa.table([one.cast(pa.string()) if pa.types.is_null(one.type) else one for one in arrays], list(columns))
