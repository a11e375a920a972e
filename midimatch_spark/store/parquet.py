"""Read a table's local Parquet files as Arrow."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from midimatch_spark.store.added_columns import lacking
from midimatch_spark.store.damage import DamagedFile

Where = tuple[str, Sequence[Any]]  # a column, and the values to keep


def read_parts(
    files: Sequence[str], columns: Sequence[str] | None = None, where: Where | None = None, table: str = ""
) -> pa.Table:
    """Read some columns of the files, or all. If they are of an older store's `table`, fill in what it lacks."""
    dataset = ds.dataset(list(files), format=ds.ParquetFileFormat(page_checksum_verification=True))
    added = lacking(table, dataset.schema.names)
    wanted = list(columns or [*dataset.schema.names, *added])
    needed = [*wanted, where[0]] if where else wanted
    to_fill = {name: column for name, column in added.items() if name in needed}
    sources = [source for column in to_fill.values() for source in column.sources]
    stored = [name for name in dict.fromkeys([*needed, *sources]) if name not in to_fill]

    keep = (pc.field(where[0]).isin(where[1]) if len(where[1]) else pc.scalar(False)) if where else None
    while_reading = where is not None and where[0] in stored
    try:
        rows = dataset.to_table(stored, keep if while_reading else None, batch_size=256, batch_readahead=2)
    except (pa.ArrowInvalid, OSError):
        check_pages(files, stored)  # pyarrow's error does not name the file
        raise
    for name, column in to_fill.items():
        rows = rows.append_column(name, column.values(rows))
    return (rows if keep is None or while_reading else rows.filter(keep)).select(wanted)


def stream_parts(
    files: Sequence[str], columns: Sequence[str], where: Where | None = None, rows: int = 256
) -> Iterator[pa.RecordBatch]:
    """Read some columns, so many `rows` at a time. A column that a file lacks is binary, and null."""
    for file in files:
        with open_part(file) as reader:
            present = [name for name in [*columns, *(where or ())[:1]] if name in reader.schema_arrow.names]
            if where and not np.isin(reader.read([where[0]])[where[0]].to_numpy(), where[1]).any():
                continue
            for batch in reader.iter_batches(rows, columns=present, use_threads=False):
                batch = batch.filter(pc.is_in(batch[where[0]], pa.array(where[1]))) if where else batch
                arrays = [batch[name] if name in present else pa.nulls(len(batch), pa.binary()) for name in columns]
                if len(batch):
                    yield pa.RecordBatch.from_arrays(arrays, list(columns))


def rows_by_id(files: Sequence[str], ids: Collection[str], columns: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Read some columns of a few hashed files, from only the row groups that hold them. One that is lacking is None."""
    found: dict[str, dict[str, Any]] = {}
    for file in files:
        if len(found) == len(ids):
            break
        with open_part(file) as reader:
            present = [name for name in columns if name in reader.schema_arrow.names]
            sizes = [reader.metadata.row_group(group).num_rows for group in range(reader.num_row_groups)]
            starts, keys = np.cumsum([0, *sizes]), reader.read(["id", "duration_s"], use_threads=False).to_pydict()
            opened, rows = -1, None
            for n, (key, duration_s) in enumerate(zip(keys["id"], keys["duration_s"], strict=True)):
                if key in ids and key not in found and duration_s is not None:  # a copy's row has no content
                    group = int(np.searchsorted(starts, n, side="right")) - 1
                    if rows is None or group != opened:
                        opened, rows = group, reader.read_row_group(group, present, use_threads=False)
                    found[key] = dict.fromkeys(columns) | rows.slice(n - starts[group], 1).to_pylist()[0]
    return found


def to_parquet(rows: pa.Table, codec: str = "snappy", rows_per_group: int | None = None) -> bytes:
    """Give the content of a Parquet file that holds a table."""
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink, rows_per_group, compression=codec, use_dictionary=False, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def count_rows(files: Sequence[str]) -> int:
    """Add up the rows that the files' footers state. Raises `DamagedFile` for one that is cut short."""
    count = 0
    for file in files:
        with open_part(file) as reader:
            count += reader.metadata.num_rows
    return count


def check_pages(files: Sequence[str], columns: Sequence[str] | None = None) -> None:
    """Read the files through, and raise `DamagedFile` for the first that fails."""
    for file in files:
        with open_part(file) as reader:
            for _ in reader.iter_batches(256, columns=columns):
                pass


@contextmanager
def open_part(file: str) -> Iterator[pq.ParquetFile]:
    """Open a file whose pages are checked as they are read. Any damage in it raises `DamagedFile`."""
    try:
        with pq.ParquetFile(file, page_checksum_verification=True) as reader:
            yield reader
    except (FileNotFoundError, PermissionError):
        raise
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeDecodeError, OSError):
        raise DamagedFile(f"{file}: cut short or damaged.") from None
