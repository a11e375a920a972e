"""The engine of a cluster. Wide rows reach their tasks by a shuffle, and blocks meet in a cross-join."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial, reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from midimatch_spark.engines.engine import (
    TASK,
    Blocks,
    Dealt,
    Engine,
    Layout,
    Queried,
    Reach,
    Rows,
    Shared,
    Stored,
    Work,
)
from midimatch_spark.engines.shares import Share, as_batches, conformed
from midimatch_spark.engines.spark import mounts
from midimatch_spark.engines.spark.hadoop import HadoopFiles
from midimatch_spark.engines.spark.reach import fetched, reach_of
from midimatch_spark.engines.spark.session import configured
from midimatch_spark.engines.spark.versions import check_session, from_arrow, partitioned_by_number, to_arrow
from midimatch_spark.errors import QueryError
from midimatch_spark.sources.remote import origin_of
from midimatch_spark.store import schemas
from midimatch_spark.store.parquet import FILE_NAME, Where
from midimatch_spark.store.schemas import Row, arrow_schema
from midimatch_spark.store.storage import LocalStorage, Storage

_MOST_LISTED = 1000  # keys in a filter, which lets a scan skip row groups
_WRITING = {
    "parquet.compression.codec.zstd.level": "1",
    "parquet.bloom.filter.enabled#id": "true",
    "parquet.bloom.filter.expected.ndv#id": "2048",
    "parquet.block.size": str(4 << 20),  # a reader of one row reads all of its row group
    "parquet.page.size.row.check.min": "1",
}
# Until it closes a file, Parquet holds the least and the greatest value of each row group. So those must be few.
_LARGE_VALUES = {
    "maxRecordsPerFile": "4096",
    "parquet.block.size": str(16 << 20),
    "parquet.page.size.row.check.max": "64",
}
_SMALL_SPLITS = {"spark.sql.files.maxPartitionBytes": "16m"}  # so that tiles of any size can be put together evenly
_broadcasts: dict[tuple[str, str], Shared[Any]] = {}  # by application and key


class SparkEngine(Engine):
    """Calls `session` when it first has work."""

    tasks_per_core = 4

    def __init__(self, session: Callable[[], SparkSession]) -> None:
        self._session = session
        self._seen_by_executors: set[str] = set()

    @cached_property
    def spark(self) -> SparkSession:
        """The session. No `Column` can be built before it has started."""
        check_session(session := self._session())
        return session

    @property
    def cores(self) -> int:
        return max(self.spark.sparkContext.defaultParallelism, 1)

    @property
    def is_local(self) -> bool:
        return str(self.spark.sparkContext.master).startswith("local")

    def reaching(self, paths: Iterable[str]) -> Engine:
        return self

    def file_system(self, uri: str) -> HadoopFiles:
        return HadoopFiles(self.spark, uri)

    def reach(self, paths: Iterable[str]) -> Reach:
        return reach_of(self, paths)

    def check_lasts(self, path: str) -> None:
        mounts.check_outlives_driver(self, path)

    def share(self, value: Any, key: str | None = None) -> Shared[Any]:
        context = self.spark.sparkContext
        if key is None:
            return context.broadcast(value)
        if (context.applicationId, key) not in _broadcasts:
            _broadcasts[context.applicationId, key] = context.broadcast(value)
        return _broadcasts[context.applicationId, key]

    def map(self, work: Work, schema: str, *inputs: pa.Table | Dealt) -> DataFrame:
        if isinstance(only := inputs[0], Dealt) and only.tasks is None:
            return _map_in_place(self._frame(only.rows, only.schema), work, schema)
        frames, columns, order = [], [], ["input"]
        for number, one in enumerate(inputs):
            if isinstance(one, Dealt):
                frame = self._dealt(one)
                columns.append(arrow_schema(one.schema))
                order += [f"input_{number}.{name}" for name in one.order]
            else:
                frame = from_arrow(self.spark, one)
                columns.append(one.drop_columns(TASK).schema)
            fields = ", ".join(f"`{name}`" for name in columns[-1].names)
            frames.append(
                frame.selectExpr(f"int({TASK}) {TASK}", f"{number} input", f"struct({fields}) input_{number}")
            )
        listed = [one.tasks if isinstance(one, Dealt) else one for one in inputs]
        count = 1 + max(pc.max(tasks[TASK]).as_py() or 0 for tasks in listed if tasks is not None)
        rows = reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames)
        rows = partitioned_by_number(rows, count, TASK).sortWithinPartitions(*order)
        return rows.mapInArrow(partial(_run_task, work, columns, schema), schema)

    def map_files(self, work: Work, schema: str, files: pa.Table, reach: Reach) -> DataFrame:
        is_fetched = pa.array(
            [origin_of(file) in reach.through_hadoop for file in files["file"].to_pylist()], pa.bool_()
        )
        done = self.map(work, schema, files.filter(pc.invert(is_fetched)))
        if not len(wanted := files.filter(is_fetched).drop_columns(TASK)):
            return done
        # They stay in the tasks that read them, so that no content is shuffled.
        contents = fetched(self.spark, pc.unique(wanted["file"]).to_pylist())
        rows = contents.join(F.broadcast(from_arrow(self.spark, wanted)), "file")
        return done.unionByName(_map_in_place(rows, work, schema))

    def cross(self, work: Work, schema: str, left: Blocks, right: Blocks) -> DataFrame:
        # A tile needs each block once, so a block is joined only to the first one of the other side's partition.
        is_first = "monotonically_increasing_id() % 8589934592 = 0"  # its low 33 bits count the rows of a partition
        lefts = self._blocks(left).selectExpr("block as lefts", f"{is_first} as first_left")
        rights = self._blocks(right, may_stay=True).selectExpr("block as rights", f"{is_first} as first_right")
        # Without the hint Spark might broadcast one side, through the driver, and make too few tasks.
        tiles = rights.hint("shuffle_replicate_nl").join(lefts, F.expr("first_left or first_right"), "cross")
        tiles = tiles.selectExpr("if(first_right, lefts, null) lefts", "if(first_left, rights, null) rights")
        return tiles.mapInPandas(partial(_run_tile, work, schema), schema)

    def write(self, rows: DataFrame, storage: Storage, folder: str, layout: Layout) -> None:
        if isinstance(storage, LocalStorage) and storage.root not in self._seen_by_executors:
            mounts.check_is_shared(self, storage.root)  # or each would write its share to a disk of its own
            self._seen_by_executors.add(storage.root)
        options = _WRITING | {"compression": layout.codec} | (_LARGE_VALUES if layout.has_large_values else {})
        with configured(self.spark, _SMALL_SPLITS):
            rows.write.options(**options).parquet(storage.uri(folder))

    @contextmanager
    def kept(self, rows: DataFrame) -> Iterator[DataFrame]:
        rows = rows.persist(StorageLevel.DISK_ONLY)
        try:
            rows.count()
            yield rows
        finally:
            rows.unpersist()

    def collect(self, rows: Rows, schema: str) -> pa.Table:
        return conformed(to_arrow(self._frame(rows, schema)), arrow_schema(schema))

    def stream(self, rows: DataFrame) -> Iterator[Row]:
        with self.kept(rows) as kept:
            yield from (row.asDict() for row in kept.toLocalIterator())

    def share_done(self) -> float:
        tracker = self.spark.sparkContext.statusTracker() if "spark" in vars(self) else None
        stages = (
            [info for stage in tracker.getActiveStageIds() if (info := tracker.getStageInfo(stage))] if tracker else []
        )
        return sum(stage.numCompletedTasks for stage in stages) / max(sum(stage.numTasks for stage in stages), 1)

    @contextmanager
    def query(self, tables: Mapping[str, Queried], text: str) -> Iterator[tuple[list[str], Iterable[tuple]]]:
        for name in schemas.TABLES:
            if name in tables:
                self._view(tables[name]).createOrReplaceTempView(name)
            else:
                self.spark.catalog.dropTempView(name)  # a notebook's session may have one of another store
        try:
            result = self.spark.sql(text)
            numbered = result.toDF(*(f"column_{number}" for number, _ in enumerate(result.columns)))
            with self.kept(numbered) as kept:  # which fails, if it is going to, before any row is printed
                yield result.columns, (tuple(row.asDict(recursive=True).values()) for row in kept.toLocalIterator())
        except PySparkException as error:
            if not (error.getSqlState() or "").startswith(("22", "42", "0A")):  # bad data, bad syntax, not supported
                raise
            raise QueryError(str(error).strip().partition("\n")[0].partition(" SQLSTATE")[0]) from None

    def read(self, stored: Stored, schema: str | None = None) -> DataFrame:
        """Read Parquet files as a DataFrame. With no `schema`, Spark starts a job to look it up."""
        if schema and not stored.places:
            return from_arrow(self.spark, schemas.as_table([], schema))
        reader = self.spark.read.option("parquet.page.verify-checksum.enabled", "true")
        uris = [literal(stored.storage.uri(place)) for place in stored.places]
        return (reader.schema(schema) if schema else reader).parquet(*uris)

    def read_arrow(self, stored: Stored, columns: Sequence[str] | None, where: Where | None) -> pa.Table:
        """Do `store.parquet.read_parts` for files on any of Hadoop's file systems."""
        frame = self.read(stored)
        columns = list(columns or frame.columns)
        frame = frame.withColumn(FILE_NAME, F.col("_metadata.file_path"))
        if where:
            wanted = pa.table({where[0]: pa.array(where[1], to_arrow_schema(frame.schema).field(where[0]).type)})
            frame = frame.join(F.broadcast(from_arrow(self.spark, wanted)), where[0], "semi")
        return to_arrow(frame.select(*columns))

    def _frame(self, rows: Rows, schema: str) -> DataFrame:
        if isinstance(rows, Stored):
            return self.read(rows, schema)
        present = rows.columns
        columns = schemas.columns(schema)
        return rows.selectExpr(
            *(f"cast({f'`{n}`' if n in present else 'null'} as {kind}) `{n}`" for n, kind in columns)
        )

    def _dealt(self, one: Dealt) -> DataFrame:
        assert one.tasks is not None
        frame = self._frame(one.rows, one.schema)
        keys = [name for name in one.tasks.column_names if name != TASK]
        values = pc.unique(one.tasks[keys[0]])
        if 0 < len(values) <= _MOST_LISTED and all(isinstance(v, str) and v.isalnum() for v in values.to_pylist()):
            listed = "', '".join(values.to_pylist())  # as text, which takes one call into the JVM
            frame = frame.where(f"{keys[0]} in ('{listed}')")
        # The keys go to the rows. The other way round, every row would be shuffled, wanted or not.
        return frame.join(F.broadcast(from_arrow(self.spark, one.tasks)), keys)

    def _blocks(self, side: Blocks, *, may_stay: bool = False) -> DataFrame:
        """Stored blocks `may_stay` where they are, since reading them for each tile costs no more than a shuffle."""
        frame = self._frame(side.rows, "group string, block binary")
        if side.groups is not None:
            frame = frame.where(F.array_contains(F.split(F.lit(",".join(side.groups)), ","), F.col("group")))
        frame = frame.select("block")
        with configured(self.spark, _SMALL_SPLITS):
            stays = may_stay and isinstance(side.rows, Stored)
            stays = stays and (side.parts == 1 or frame.rdd.getNumPartitions() >= side.parts)
        return frame.coalesce(side.parts) if stays else frame.repartition(side.parts)

    def _view(self, table: Queried) -> DataFrame:
        frame = self.read(table.stored)
        if not (update := table.update):
            return frame
        schema = update(to_arrow_schema(frame.schema).empty_table()).schema
        return frame.mapInArrow(
            lambda batches: as_batches((update(pa.table(batch)) for batch in batches), schema),
            from_arrow_schema(schema),
        )


def literal(uri: str) -> str:
    """Escape a URI for Spark, which reads every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)


def _map_in_place(frame: DataFrame, work: Work, schema: str) -> DataFrame:
    columns = to_arrow_schema(frame.schema)
    return frame.mapInArrow(
        lambda batches: as_batches(work(Share(columns, map(pa.table, batches))), arrow_schema(schema)), schema
    )


def _run_task(
    work: Work, columns: Sequence[pa.Schema], schema: str, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """A task's rows come input by input, each in a struct of that input's own."""
    arriving = (
        (number, pa.Table.from_struct_array(batch[f"input_{number}"].filter(pc.equal(batch["input"], number))))
        for batch in batches
        for number in pc.unique(batch["input"]).to_pylist()
    )
    ahead = next(arriving, None)

    def tables_of(number: int) -> Iterator[pa.Table]:
        nonlocal ahead
        while ahead and ahead[0] <= number:
            if ahead[0] == number:
                yield ahead[1]
            ahead = next(arriving, None)

    if ahead:
        shares = [Share(one, tables_of(number)) for number, one in enumerate(columns)]
        yield from as_batches(work(*shares), arrow_schema(schema))
        for _ in arriving:  # or Spark would not use this worker again
            pass


def _run_tile(work: Work, schema: str, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    lefts, rights = [], []
    for batch in batches:
        lefts += batch["lefts"].dropna().tolist()
        rights += batch["rights"].dropna().tolist()
    if lefts and rights:
        for found in as_batches(work(lefts, rights), arrow_schema(schema)):
            yield found.to_pandas(integer_object_nulls=True)
