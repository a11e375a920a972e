"""Spark as a reader and a writer of a store: its tables and pieces as DataFrames, on any Hadoop file system."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.sources.collection import is_remote
from midimatch_spark.spark.hadoop import HadoopFiles
from midimatch_spark.store import from_zero, schemas
from midimatch_spark.store.added_columns import lacking
from midimatch_spark.store.damage import DamagedFile
from midimatch_spark.store.parquet import Where
from midimatch_spark.store.storage import LocalStorage, RemoteStorage, Storage
from midimatch_spark.store.store import Store

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader, SparkSession
    from pyspark.sql.types import StructType

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_MOST_LISTED = 100  # values in a filter. Each takes a call into the JVM.


def storage_at(path: str, session: Callable[[], "SparkSession"]) -> Storage:
    """Open the folder at a local path or a URI. Only a URI starts Spark."""
    return RemoteStorage(HadoopFiles(session(), path)) if is_remote(path) else LocalStorage(path)


def literal(uri: str) -> str:
    """Escape a URI for Spark, which reads every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)


class SparkStore(Store):
    """A store that calls `session` only when Spark is needed, so reading a local one as Arrow starts no JVM."""

    def __init__(self, path: str, session: Callable[[], "SparkSession"]) -> None:
        super().__init__(path, storage_at(path, session))
        self._session = session
        self.has_published = False  # whether any table has been written through this object
        self._is_shared = False

    @cached_property
    def spark(self) -> "SparkSession":
        """The session, which starts on first use. No `Column` can be built before that."""
        return self._session()

    @cached_property
    def hasher(self) -> HasherFile:
        """The store's own copy, which outlives any change to the shipped weights."""
        return HasherFile(*self.hasher_weights())

    def write_piece(self, frame: "DataFrame", options: Mapping[str, str] | None = None) -> str:
        """Write rows as a new piece, and give its name."""
        self._check_executors_see_it()
        piece = self.new_piece()
        frame.write.options(**(options or {})).parquet(self.storage.uri(piece))
        return piece

    def _check_executors_see_it(self) -> None:
        """Each would write its share of a piece to a disk of its own."""
        from midimatch_spark.spark.mounts import check_is_shared

        if isinstance(self.storage, LocalStorage) and not self._is_shared:
            check_is_shared(self.spark, self.storage.root)
            self._is_shared = True

    @property
    def _reader(self) -> "DataFrameReader":
        return self.spark.read.option("parquet.page.verify-checksum.enabled", "true")

    def read_pieces(self, pieces: Sequence[str], schema: str) -> "DataFrame":
        """Read any number of pieces. A column that a piece lacks is null."""
        if not pieces:
            return self.spark.range(0, 0, 1, 1).selectExpr(*schemas.casts(schema, "null"))
        self.require_pieces(pieces)
        return self._reader.schema(schema).parquet(*self._uris(pieces))

    def publish(
        self,
        table: str,
        rows: "DataFrame | pa.Table",
        kept: Sequence[str] = (),
        options: Mapping[str, str] | None = None,
    ) -> None:
        """Replace a table by some rows, and those of its `keepable_parts` that are `kept`.

        The manifest is saved first, and must not yet say that the table is up to date.
        """
        piece = self.write_arrow(rows) if isinstance(rows, pa.Table) else self.write_piece(rows, options)
        self.publish_piece(table, piece, kept)
        self.has_published = True

    def table(self, name: str, parts: Sequence[str] = ()) -> "DataFrame":
        """Read a table, or only some `parts` of it, with the columns of today even if an older release wrote it."""
        places = list(parts) or self.places(self.require(name))
        schema = self._spark_schema(places)
        frame = (self._reader.schema(schema) if schema else self._reader).parquet(*self._uris(places))
        if name == "parts" and from_zero.parts_count_from_one(name, self.parts(places), self.manifest):
            frame = frame.withColumns({column: frame[column] - 1 for column in from_zero.COLUMNS})
        added = [f"{column.sql()} as {label}" for label, column in lacking(name, frame.columns).items()]
        return frame.selectExpr("*", *added) if added else frame

    def arrow(self, table: str, columns: Sequence[str] | None = None, where: Where | None = None) -> pa.Table:
        """Read a table onto the driver, as `Store.arrow` does. A remote one comes through Spark."""
        if isinstance(self.storage, LocalStorage):
            return super().arrow(table, columns, where)
        return _collected(self.table(table), columns, where)

    def arrow_pieces(self, pieces: Sequence[str], columns: Sequence[str], where: Where | None = None) -> pa.Table:
        """Read some columns of one or more pieces onto the driver."""
        if isinstance(self.storage, LocalStorage):
            return super().arrow_pieces(pieces, columns, where)
        self.require_pieces(pieces)
        return _collected(self._reader.parquet(*self._uris(pieces)), columns, where)

    def _count(self, parts: Sequence[str]) -> int:
        if isinstance(self.storage, LocalStorage):
            return super()._count(parts)
        try:
            return self.spark.read.schema("unread string").parquet(*self._uris(parts)).count()
        except Exception as error:  # its class differs between versions of Spark
            named = [part for part in parts if part.rpartition("/")[2] in str(error)]
            if named and "is not a Parquet file" in str(error):
                raise DamagedFile(f"{self.storage.uri(named[0])}: cut short or damaged.") from None
            raise

    def _uris(self, places: Sequence[str]) -> list[str]:
        return [literal(self.storage.uri(place)) for place in places]

    def _spark_schema(self, places: list[str]) -> "StructType | None":
        """From the footer of a local file, which saves the job that Spark would start to read it."""
        from pyspark.sql.types import StructType

        files = self.local_files(places) if isinstance(self.storage, LocalStorage) else []
        stated = files and (pq.read_metadata(files[0]).metadata or {}).get(_SPARK_SCHEMA)
        return StructType.fromJson(json.loads(stated)) if stated else None


def _collected(frame: "DataFrame", columns: Sequence[str] | None, where: Where | None) -> pa.Table:
    from midimatch_spark.spark.versions import from_arrow, to_arrow

    names = columns or frame.columns
    if where and len(where[1]) > _MOST_LISTED:
        frame = frame.join(from_arrow(frame.sparkSession, pa.table({where[0]: where[1]})), where[0], "semi")
    elif where:
        frame = frame.where(frame[where[0]].isin(list(where[1])))
    return to_arrow(frame.select(*names))
