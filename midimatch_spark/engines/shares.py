"""What goes into a task and what comes out of it, as Arrow."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from midimatch_spark.engines.pacing import pace
from midimatch_spark.store.schemas import Row

_BATCH_ROWS, _BATCH_BYTES = 4096, 1 << 20  # a batch becomes a row group, all of which is read to get at one row


class Share:
    """One task's rows of one input, which can be read once. An engine may know how many there are: their `size`."""

    def __init__(self, schema: pa.Schema, tables: Iterable[pa.Table], size: int | None = None) -> None:
        self._schema = schema
        self._size = size
        self.tables = (conformed(table, schema) for table in tables)

    def paced(self) -> Iterator[Row]:
        """Yield the rows, of an input whose rows each take a like share of the task's time."""
        return pace(self, self._size) if self._size else iter(self)

    def __iter__(self) -> Iterator[Row]:
        return (row for table in self.tables for row in table.to_pylist())

    def whole(self) -> pa.Table:
        """Read all of them."""
        return pa.concat_tables([self._schema.empty_table(), *self.tables]).combine_chunks()


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a table exactly the columns of a schema. One that it lacks is null."""
    columns = [table[name] if name in table.column_names else pa.nulls(len(table)) for name in schema.names]
    return pa.table(columns, schema.names).cast(schema)


def as_batches(results: Iterable[Row | pa.Table], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Turn what a task's work yields into batches of a bounded size."""
    held: list[Row] = []
    held_bytes = 0
    for result in results:
        if isinstance(result, pa.Table):
            table = conformed(result, schema)
            yield from table.combine_chunks().to_batches(_BATCH_BYTES * len(table) // (table.nbytes + 1) + 1)
            continue
        held.append({name: result.get(name) for name in schema.names})
        held_bytes += sum(map(_size, held[-1].values()))
        if len(held) == _BATCH_ROWS or held_bytes > _BATCH_BYTES:
            yield pa.RecordBatch.from_pylist(held, schema)
            held = []
            held_bytes = 0
    if held:
        yield pa.RecordBatch.from_pylist(held, schema)


def _size(value: object) -> int:
    if isinstance(value, list):
        return sum(map(_size, value)) if value and isinstance(value[0], bytes) else 8 * len(value)
    return len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0)
