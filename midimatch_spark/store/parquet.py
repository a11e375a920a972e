"""Read and write local Parquet files as Arrow."""

import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from midimatch_spark.store.damage import DamagedFile

Where = tuple[str, Sequence[Any]]  # a column, and the values to keep
FILE_NAME = "__filename"  # a column that a reader may ask for, with the path of each row's file


def read_parts(files: Sequence[str], columns: Sequence[str] | None = None, where: Where | None = None) -> pa.Table:
    """Read some columns of the files, or all."""
    dataset = ds.dataset(list(files), format=ds.ParquetFileFormat(page_checksum_verification=True))
    try:
        return dataset.to_table(columns and list(columns), keeping(where), batch_size=256, batch_readahead=2)
    except (pa.ArrowInvalid, OSError):
        check_pages(files)  # pyarrow's error does not name the file
        raise


def keeping(where: Where | None) -> pc.Expression:
    """Make the filter that keeps the rows of a `Where`, or all."""
    if where is None or not len(where[1]):
        return pc.scalar(where is None)
    return pc.field(where[0]).isin(where[1])


def read_rows(file: str, numbers: np.ndarray, columns: Sequence[str]) -> Iterator[pa.Table]:
    """Read some rows by their numbers, from only the row groups that hold them. A missing column is left out."""
    with open_part(file) as reader:
        present = [name for name in columns if name in reader.schema_arrow.names]
        starts = np.cumsum([0, *(reader.metadata.row_group(group).num_rows for group in range(reader.num_row_groups))])
        groups = np.searchsorted(starts, numbers, side="right") - 1
        for run in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(groups)) + 1) if len(numbers) else ():
            group = int(groups[run[0]])
            yield reader.read_row_group(group, present, use_threads=False).take(numbers[run] - starts[group])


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
    """Read some columns of a few hashed files. One that is lacking is None."""
    found: dict[str, dict[str, Any]] = {}
    for file in files:
        if len(found) == len(ids):
            break
        keys = read_parts([file], ["id", "duration_s"])
        wanted = pc.is_in(keys["id"], pa.array(set(ids) - found.keys(), pa.string()))
        numbers = np.flatnonzero(pc.and_(wanted, keys["duration_s"].is_valid()))  # a copy's row has no content
        for rows in read_rows(file, numbers, ["id", *columns]):
            found |= {row["id"]: {name: row.get(name) for name in columns} for row in rows.to_pylist()}
    return found


def part_name(number: int, codec: str) -> str:
    """Name a new file of a piece, as Spark would."""
    return f"part-{number:05}-{uuid.uuid4()}-c000.{codec}.parquet"


def write_part(file: Any, batches: Iterable[pa.RecordBatch], schema: pa.Schema, codec: str) -> None:
    """Write a Parquet file to a path or a stream, with a row group for each batch."""
    with pq.ParquetWriter(file, schema, compression=codec, use_dictionary=False, write_page_checksum=True) as writer:
        for batch in batches:
            writer.write_batch(batch)


def count_rows(files: Sequence[str]) -> int:
    """Add up the rows that the files' footers state. Raises `DamagedFile` for one that is cut short."""
    count = 0
    for file in files:
        with open_part(file) as reader:
            count += reader.metadata.num_rows
    return count


def has_footer(data: bytes) -> bool:
    """Say whether some bytes end as a whole Parquet file does."""
    try:
        pq.read_metadata(pa.BufferReader(data))
    except (pa.ArrowException, UnicodeDecodeError, OSError):
        return False
    return True


def check_pages(files: Sequence[str]) -> None:
    """Read the files through, and raise `DamagedFile` for the first that fails."""
    for file in files:
        with open_part(file) as reader:
            for _ in reader.iter_batches(256):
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
