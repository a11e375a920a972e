"""The engine of one machine, which needs no Java.

There is no shuffle. The driver reads only the key columns of stored rows, and tells each task which rows to read.
"""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import TASK, Blocks, Dealt, Engine, Layout, Queried, Rows, Shared, Stored, Work
from midimatch_spark.engines.pacing import listening, telling
from midimatch_spark.engines.pool import run_tasks
from midimatch_spark.engines.shares import Share, as_batches, conformed
from midimatch_spark.sources.collection import is_remote
from midimatch_spark.store import commits, parquet
from midimatch_spark.store.schemas import Row, arrow_schema
from midimatch_spark.store.storage import LocalStorage, Storage

_FILE, _ROW = "file number", "row number"  # where a stored row lies
_LEAST_BYTES, _MOST_BYTES = 1 << 20, 64 << 20  # of stored rows for one task, where the engine may choose


class _Picked(NamedTuple):
    """One task's rows of a stored input, as each file with the numbers of some of its rows."""

    schema: pa.Schema
    rows: list[tuple[str, np.ndarray]]


class _Job(NamedTuple):
    work: Work
    schema: str
    inputs: Sequence[pa.Table | Dealt | Blocks]


class _Pickled(NamedTuple):
    data: bytes

    @property
    def value(self) -> Any:
        return _unpickled(self.data)


class EmbeddedEngine(Engine):
    """Runs tasks on so many `cores`. `spark` makes the engine that takes over where a URI must be read."""

    tasks_per_core = 8
    is_local = True

    def __init__(self, cores: int, spark: Callable[[], Engine]) -> None:
        self._cores = cores
        self._make_spark = spark
        self._shares_done: np.ndarray = np.zeros(1)  # by each task that is under way

    @property
    def cores(self) -> int:
        return self._cores

    @cached_property
    def _spark(self) -> Engine:
        return self._make_spark()

    def reaching(self, paths: Iterable[str]) -> Engine:
        return self._spark if any(map(is_remote, paths)) else self

    def share(self, value: Any, key: str | None = None) -> Shared[Any]:
        return _Pickled(pickle.dumps(value))

    def map(self, work: Work, schema: str, *inputs: pa.Table | Dealt) -> Rows:
        return _Job(work, schema, inputs)

    def cross(self, work: Work, schema: str, left: Blocks, right: Blocks) -> Rows:
        return _Job(partial(_on_blocks, work), schema, (left, right))

    def write(self, rows: _Job, storage: Storage, folder: str, layout: Layout) -> None:
        (path := Path(storage.root, folder)).mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            tasks = self._tasks(rows, stack)
            files = [path / parquet.part_name(number, layout.codec) for number in range(max(len(tasks), 1))]
            if not tasks:
                parquet.write_part(files[0], [], arrow_schema(rows.schema), layout.codec)
            shares = stack.enter_context(listening(len(tasks)))
            calls = [
                partial(_run, rows.work, rows.schema, task, files[number], layout, (str(shares.filename), number))
                for number, task in enumerate(tasks)
            ]
            self._shares_done = shares
            run_tasks(calls, self.cores)
        self._shares_done = np.zeros(1)
        (path / commits.WHOLE).touch()

    @contextmanager
    def kept(self, rows: Rows) -> Iterator[Stored]:
        if isinstance(rows, Stored):
            yield rows
            return
        with tempfile.TemporaryDirectory(prefix="midimatch-") as scratch:
            folder = uuid.uuid4().hex
            self.write(rows, storage := LocalStorage(scratch), folder, Layout())
            yield Stored(storage, [folder])

    def collect(self, rows: Rows, schema: str) -> pa.Table:
        with self.kept(rows) as stored:
            columns = arrow_schema(schema)
            return conformed(parquet.read_parts(stored.local_files(), columns.names), columns)

    def stream(self, rows: Rows) -> Iterator[Row]:
        with self.kept(rows) as stored:
            for file in stored.local_files():
                yield from parquet.read_parts([file]).to_pylist()

    def share_done(self) -> float:
        return float(self._shares_done.mean())

    @contextmanager
    def query(self, tables: Mapping[str, Queried], text: str) -> Iterator[tuple[list[str], Iterable[tuple]]]:
        from midimatch_spark.engines.embedded_sql import query

        with query(tables, text, lambda: self._spark) as result:
            yield result

    def _tasks(self, job: _Job, stack: ExitStack) -> list[Sequence[pa.Table | _Picked]]:
        """List what each task gets of each input. The `stack` keeps inputs that had to be worked out first."""
        divided: list[Mapping[int, pa.Table | _Picked]] = []
        for one in job.inputs:
            if isinstance(one, pa.Table):
                divided.append({task: rows.drop_columns(TASK) for task, rows in _runs(one.sort_by(TASK), TASK)})
            else:
                divided.append(self._picked(one, stack.enter_context(self.kept(one.rows)).local_files()))
        if isinstance(job.inputs[0], Blocks):
            return list(product(*(parts.values() for parts in divided)))
        schemas = [
            one.schema.remove(one.schema.get_field_index(TASK))
            if isinstance(one, pa.Table)
            else arrow_schema(one.schema)  # type: ignore[union-attr]
            for one in job.inputs
        ]
        return [
            [parts.get(task, _Picked(schema, [])) for parts, schema in zip(divided, schemas, strict=True)]
            for task in sorted(set().union(*divided))
        ]

    def _picked(self, one: Dealt | Blocks, files: list[str]) -> dict[int, _Picked]:
        if not files:
            return {}
        if isinstance(one, Blocks):
            rows = _located(files, [] if one.groups is None else ["group"])
            rows = rows if one.groups is None else rows.filter(pc.field("group").isin(one.groups))
            rows = _in_ranges(rows, one.parts)
        elif one.tasks is None:
            size = sum(Path(file).stat().st_size for file in files)
            rows = _in_ranges(_located(files, []), self.task_count(size // _LEAST_BYTES, _MOST_BYTES // _LEAST_BYTES))
        else:
            keys = [name for name in one.tasks.column_names if name != TASK]
            rows = _located(files, list(dict.fromkeys([*keys, *one.order])))
            rows = rows.join(one.tasks, keys, join_type="inner")
            rows = rows.sort_by([(name, "ascending") for name in (TASK, *one.order, _FILE, _ROW)])
        schema = arrow_schema("block binary" if isinstance(one, Blocks) else one.schema)
        return {
            task: _Picked(schema, [(files[number], run[_ROW].to_numpy()) for number, run in _runs(mine, _FILE)])
            for task, mine in _runs(rows, TASK)
        }


def _located(files: Sequence[str], columns: list[str]) -> pa.Table:
    """Read some narrow columns, with the place of each row."""
    tables = []
    for number, file in enumerate(files):
        with parquet.open_part(file) as reader:
            count = reader.metadata.num_rows
            keys = reader.read(columns, use_threads=False)
        tables.append(pa.table({_FILE: np.full(count, number), _ROW: np.arange(count)} | {n: keys[n] for n in columns}))
    return pa.concat_tables(tables)


def _in_ranges(rows: pa.Table, count: int) -> pa.Table:
    return rows.append_column(TASK, pa.array(np.arange(len(rows)) * count // max(len(rows), 1)))


def _runs(rows: pa.Table, column: str) -> Iterator[tuple[int, pa.Table]]:
    """Cut a table wherever a column of whole numbers changes. Each run is a copy, or it would be pickled whole."""
    values = rows[column].to_numpy()
    for run in np.split(np.arange(len(values)), np.flatnonzero(np.diff(values)) + 1) if len(values) else ():
        yield int(values[run[0]]), rows.slice(run[0], len(run)).take(run - run[0])


def _run(
    work: Work, schema: str, inputs: Sequence[pa.Table | _Picked], file: Path, layout: Layout, place: tuple[str, int]
) -> None:
    """`place` is where the task tells how far it has come."""
    columns = arrow_schema(schema)
    with telling(*place):
        parquet.write_part(file, as_batches(work(*map(_share, inputs)), columns), columns, layout.codec)


def _share(rows: pa.Table | _Picked) -> Share:
    if isinstance(rows, pa.Table):
        return Share(rows.schema, [rows], len(rows))
    return Share(rows.schema, _read(rows), sum(len(numbers) for _, numbers in rows.rows))


def _read(picked: _Picked) -> Iterator[pa.Table]:
    for file, numbers in picked.rows:
        yield from parquet.read_rows(file, numbers, picked.schema.names)


def _on_blocks(work: Work, left: Share, right: Share) -> Iterable[Row | pa.Table]:
    return work([row["block"] for row in left], [row["block"] for row in right])


@lru_cache(maxsize=4)
def _unpickled(data: bytes) -> Any:
    return pickle.loads(data)
