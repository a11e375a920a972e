"""A store together with the engine that works on it."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.choice import choose_engine
from midimatch_spark.engines.engine import Engine, Layout, Rows, Stored
from midimatch_spark.engines.progress import Progress, showing
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, is_remote
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import pieces_of
from midimatch_spark.store.damage import DamagedFile
from midimatch_spark.store.parquet import Where, has_footer
from midimatch_spark.store.storage import LocalStorage
from midimatch_spark.store.store import Store

if TYPE_CHECKING:
    from midimatch_spark.model.registry import HasherFile

Say = Callable[[str], None]  # tells the user a line beside the results


class WorkingStore(Store):
    """The store at a path or a URI. `call` has the settings of the call, and `master` may name a cluster."""

    def __init__(self, path: str, call: Settings, master: str | None = None) -> None:
        self.call = call
        self.has_published = False  # whether any table has been written through this object
        self._master = master
        self._columns: dict[str, list[str]] = {}  # of remote parts, which are never written twice
        self._hasher: HasherFile | None = None
        if is_remote(path):
            self.reach([path])
        super().__init__(path, self.engine.storage_at(path) if is_remote(path) else None)

    @cached_property
    def engine(self) -> Engine:
        """It is chosen on first use, so reading a local store needs none."""
        return choose_engine(self._master, self.call)

    def reach(self, paths: Iterable[str]) -> None:
        """Go on with an engine that can read some paths."""
        self.engine = self.engine.reaching(paths)

    @property
    def hasher(self) -> "HasherFile":
        """The store's own copy, which outlives any change to the shipped weights."""
        from midimatch_spark.model.registry import HasherFile

        if self._hasher is None or self._hasher.digest != self.manifest.hasher.digest:
            self._hasher = HasherFile(*self.hasher_weights())
        return self._hasher

    def showing(self, name: str) -> AbstractContextManager[Progress]:
        """Show the progress of a stage while it runs."""
        return showing(name, lambda: self.engine.share_done())

    def write_piece(self, rows: Rows, layout: Layout = Layout()) -> str:  # noqa: B008
        """Write what the engine's tasks give as a new piece, and give its name."""
        piece = self.new_piece()
        self.engine.write(rows, self.storage, piece, layout)
        return piece

    def publish(self, table: str, piece: str | pa.Table, kept: Sequence[str] = ()) -> None:
        """Replace a table by a piece or by rows of the driver's, and those of its `keepable_parts` that are `kept`.

        The manifest is saved first, and must not yet say that the table is up to date.
        """
        self.publish_piece(table, self.write_arrow(piece) if isinstance(piece, pa.Table) else piece, kept)
        self.has_published = True

    def narrow(self, pieces: Sequence[str], schema: str, where: Where | None = None) -> pa.Table:
        """Read some columns of any number of pieces onto the driver."""
        if not pieces:
            return schemas.as_table([], schema)
        return self.arrow_pieces(pieces, schemas.names(schema), where).cast(schemas.arrow_schema(schema))

    def stored(self, pieces: Sequence[str]) -> Stored:
        """Name some pieces as an input of tasks."""
        self.require_pieces(pieces)
        return Stored(self.storage, list(pieces))

    def stored_table(self, table: str) -> Stored:
        """Name a table as an input of tasks."""
        return Stored(self.storage, self.places(self.require(table)))

    def hashed(self, side: Side, ids: Sequence[str] | pa.Array) -> Stored:
        """Name the rows of `schemas.HASHED` among which some files' `features` are. An id may come more than once."""
        pieces = [batch.piece for batch in self.manifest.hashing(side).batches]
        if len(pieces) > 1:
            batches = self.arrow(schemas.TABLE[side], ["batch"], (schemas.ID[side], ids))["batch"]
            pieces = pieces_of(self, side, pc.unique(batches).to_pylist())
        return self.stored(pieces)

    # Only Spark reads a store that is not on a local disk.

    def columns(self, part: str) -> list[str]:
        if isinstance(self.storage, LocalStorage):
            return super().columns(part)
        if part not in self._columns:
            self._columns[part] = self._spark.read(Stored(self.storage, [part])).columns
        return self._columns[part]

    def _read(self, places: Sequence[str], columns: Sequence[str] | None, where: Where | None) -> pa.Table:
        if isinstance(self.storage, LocalStorage):
            return super()._read(places, columns, where)
        return self._spark.read_arrow(Stored(self.storage, places), columns, where)

    def _count(self, parts: Sequence[str]) -> int:
        if isinstance(self.storage, LocalStorage):
            return super()._count(parts)
        try:
            return self._count_in_spark(parts)
        except Exception:  # its class and its words differ between versions of Spark, and may not name the file
            if self._is_damaged(part := self._first_to_fail(parts)):
                raise DamagedFile(f"{self.storage.uri(part)}: cut short or damaged.") from None
            raise

    def _count_in_spark(self, parts: Sequence[str]) -> int:
        return self._spark.read(Stored(self.storage, parts), "unread string").count()

    def _first_to_fail(self, parts: Sequence[str]) -> str:
        """Halve some parts that Spark cannot count, until one is left."""
        while len(parts) > 1:
            half = len(parts) // 2
            try:
                self._count_in_spark(parts[:half])
            except Exception:
                parts = parts[:half]
            else:
                parts = parts[half:]
        return parts[0]

    def _is_damaged(self, part: str) -> bool:
        """Look at the part itself, for Spark may have failed over something else, such as a lost connection."""
        try:
            data = self.storage.read(part)
        except Exception as error:  # Hadoop gives no bytes that its own checksums disagree with
            return any(kind in str(error) for kind in ("ChecksumException", "EOFException"))
        return data is not None and not has_footer(data)

    @property
    def _spark(self) -> Any:
        return self.engine
