"""A store: Parquet tables, a manifest, and the finished pieces of work that the tables are made from.

A piece of work is a folder under `_work` that is written once. It counts from the moment that the manifest names it,
so a run may die anywhere. A table is built beside its old version and then takes that version's place.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol, Self

import pyarrow as pa

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import is_remote
from midimatch_spark.store import commits, migrate, schemas
from midimatch_spark.store.checksums import Checksums
from midimatch_spark.store.commits import WORK
from midimatch_spark.store.damage import CLUTTER, DamagedFile, how_to_rebuild, is_users_own, making_command, name_of
from midimatch_spark.store.manifest import FORMAT, HasherName, Manifest, NewerFormat
from midimatch_spark.store.parquet import Where, count_rows, keeping, open_part, part_name, read_parts, write_part
from midimatch_spark.store.storage import NEXT, PARTIAL, LocalStorage, Storage, parquet_files

MANIFEST = "midimatch.json"
_HASHER, _LOCK, _PIECE = f"{WORK}/hasher.safetensors", f"{WORK}/lock", "piece-"
_FIRST_FILES = ("lock", "hasher.", ".")  # of a store that has no manifest yet
_OLD = "old-"  # where the oldest stores keep a table whose replacement was cut short
_ROWS_PER_FILE, _ROWS_PER_GROUP = 500_000, 50_000  # of the narrow rows that the driver writes
_ALTERED = f"{WORK}/altered"  # where a table's files go that have changed since they were written


class NamedWeights(Protocol):
    """All that a store knows of a hasher: its weights file, its name, and a digest of the file."""

    data: bytes
    name: str
    digest: str


class Store:
    """The store at a local `path`, or in any `storage`. `runs.store.WorkingStore` adds an engine to it."""

    def __init__(self, path: str, storage: Storage | None = None) -> None:
        if storage is None and is_remote(path):
            raise InputError(f"{path}: only Spark reads a store that is not on a local disk. Copy it to one.")
        self.path, self.storage = path, storage or LocalStorage(path)
        self._manifest = self._read_manifest()
        self._counted: dict[tuple[str, ...], int] = {}  # the rows in some files, which are never written twice
        self._checksums, self._new_pieces = Checksums(self.storage), set[str]()
        self._check_lock: Callable[[], None] = lambda: None
        self._is_writing = False

    def existing(self) -> Self:
        """Give this store, or raise `InputError` if there is none at its path."""
        if not self.exists:
            raise InputError(f"{self.path}: not a midimatch store. `midimatch match` makes one.")
        return self

    @property
    def exists(self) -> bool:
        """Whether there is a store at the path yet."""
        return self._manifest is not None

    @property
    def manifest(self) -> Manifest:
        """A change to it counts once `save` has been called. A new store has none until `writing` begins."""
        assert self._manifest is not None
        return self._manifest

    def hasher_weights(self) -> tuple[bytes, str]:
        """Read the store's own copy of its hasher, as the file's bytes and its name: the arguments of `HasherFile`."""
        data = self.storage.read(migrate.hasher_copy(self.manifest.hasher.digest)) or self.storage.read(_HASHER)
        if data is None:
            raise InputError(f"{self.path}: {_HASHER} is missing. Restore it, or make a new store.")
        if not hashlib.sha256(data).hexdigest().startswith(self.manifest.hasher.digest):
            raise InputError(f"{self.path}: {_HASHER} is damaged. Restore it, or make a new store.")
        return data, self.manifest.hasher.name

    def _read_manifest(self) -> Manifest | None:
        data = self.storage.read(MANIFEST)
        try:
            return None if data is None else Manifest.from_json(data)
        except ValueError:
            raise InputError(f"{self.path}: {MANIFEST} is damaged. Restore it, or make a new store.") from None
        except NewerFormat as newer:
            raise InputError(
                f"{self.path}: the store has format {newer}, and this midimatch reads up to {FORMAT}. "
                "Upgrade midimatch."
            ) from None

    @contextmanager
    def writing(self, hasher: NamedWeights | None = None) -> Iterator[None]:
        """Be the only writer. A new store needs a `hasher`, and any other refuses one that is not its own."""
        if self._manifest is None:
            names = set(self.storage.names()) - {*CLUTTER, MANIFEST + NEXT, MANIFEST + PARTIAL}
            begun = names == {WORK} and all(name.startswith(_FIRST_FILES) for name in self.storage.names(WORK))
            if names and not begun:
                raise InputError(f"{self.path}: holds other things, and is not a store. Choose an empty or new folder.")
        with self.storage.locked(_LOCK) as self._check_lock:
            self._manifest = self._read_manifest()
            if self._manifest is None:
                assert hasher is not None, "a new store needs a hasher"
                self.storage.write(_HASHER, hasher.data)
                self._manifest = Manifest(HasherName(hasher.name, hasher.digest), given={})
                self.save()
            elif hasher and hasher.digest != self.manifest.hasher.digest:
                raise InputError(
                    f"{self.path}: its hashes come from another hasher ({self.manifest.hasher.name}), and cannot "
                    f"be mixed with those of {hasher.name}. Leave out --hasher, or choose a new --out."
                )
            self._tidy()
            self._is_writing = True
            try:
                yield
            finally:
                self._is_writing = False
                self._tidy()

    def _tidy(self) -> None:
        """Finish the commits that were cut short, and delete the pieces that no saved manifest names."""
        self._check_lock()  # or the pieces of the run that took over would be deleted
        for table, folder in self.tables().items():
            if folder != table:
                commits.finish(self.storage, table)
            if folder.startswith(f"{WORK}/{_OLD}"):
                commits.replace(self.storage, folder, table)
        named = (self.storage.read(MANIFEST) or b"").decode()
        for name in self.storage.names(WORK):
            if name.startswith((_OLD, _PIECE, commits.PREFIX)) and name not in named:
                self.storage.delete(f"{WORK}/{name}")

    def save(self) -> None:
        """Write the manifest. This is a checkpoint."""
        self._check_lock()
        seals = self.manifest.seals
        self.manifest.seals = {
            piece: seals.get(piece) or self._checksums.seal(self.parts([piece]))
            for piece in self.manifest.pieces()
            if piece in seals or piece in self._new_pieces
        }
        self.storage.write(MANIFEST, self.manifest.to_json())

    def adopt(self, piece: str) -> None:
        """Have the next `save` seal a piece that an older release wrote, and that has been found whole."""
        self._new_pieces.add(piece)

    def new_piece(self) -> str:
        """Name a new piece. It is deleted at the end of the run, unless a saved manifest names it."""
        self._new_pieces.add(piece := f"{WORK}/{_PIECE}{uuid.uuid4().hex[:12]}")
        return piece

    def write_arrow(self, rows: pa.Table | Iterable[pa.Table]) -> str:
        """Write a table of the driver's, or at least one, as a new piece, and give its name."""
        piece = self.new_piece()
        tables = [rows] if isinstance(rows, pa.Table) else rows
        files = (one.slice(at, _ROWS_PER_FILE) for one in tables for at in range(0, len(one) or 1, _ROWS_PER_FILE))
        for number, table in enumerate(files):
            sink = pa.BufferOutputStream()
            write_part(sink, table.combine_chunks().to_batches(_ROWS_PER_GROUP), table.schema, "snappy")
            self.storage.write(f"{piece}/{part_name(number, 'snappy')}", sink.getvalue().to_pybytes())
        self.storage.write(f"{piece}/{commits.WHOLE}", b"")
        return piece

    def commit(self, piece: str, table: str, kept: Sequence[str] = ()) -> None:
        """Replace a table by a piece, and those of its own `parts` that are `kept`.

        The manifest is saved first, and must not yet call the table up to date.
        """
        self.check_replaceable(table)
        files = self.manifest.files.get(table, {})
        parts = self.parts([table])
        is_suspect = not files and table in self.manifest.rows and self.damage(table)  # and no checksum says where
        altered = parts if is_suspect else self._checksums.altered(parts, files)
        self.manifest.rows.pop(table, None)
        self.manifest.files[table] = files | self._checksums.of(self.parts([piece]))
        self.save()
        for part in altered:  # damaged, or else edited
            self.storage.move(part, f"{_ALTERED}/{part}")
        commits.replace(self.storage, piece, table, [*map(name_of, kept)])

    def check_replaceable(self, table: str) -> None:
        """Raise `InputError` if a table's folder holds anything that midimatch did not write."""
        for name in self.users_own(table):
            raise InputError(
                f"{self.storage.root}/{table}: is due to be written again, and holds what midimatch did not write, "
                f"such as {name}. Move that out of the folder, and run the same command again. No work is lost."
            )

    def is_curated(self, table: str) -> bool:
        """Tell whether a user has replaced all of a table's files by their own."""
        parts = self.parts([table])
        return bool(parts) and all(is_users_own(name_of(part), table, self.manifest) for part in parts)

    def users_own(self, table: str) -> list[str]:
        """List what someone else has put into a table's folder."""
        return [name for name in self.storage.names(table) if is_users_own(name, table, self.manifest)]

    def publish_piece(self, table: str, piece: str, kept: Sequence[str] = ()) -> None:
        """Do a `commit`, and save the table's new number of rows."""
        self.commit(piece, table, kept)
        parts = self.parts([table])
        self.manifest.rows[table], self.manifest.files[table] = self.count(parts), self._checksums.of(parts)
        self.save()

    def keepable_parts(self, table: str) -> list[str]:
        """List a table's parts, if new ones may join them: not if a user or a release with other columns wrote them."""
        is_todays = table in self.manifest.rows and self.is_whole(table) and not self.users_own(table)
        return self.parts([table]) if is_todays else []

    def tables(self) -> dict[str, str]:
        """Map each table to the folder or the unfinished commit that holds it."""
        present = {*self.storage.names(), *(f"{WORK}/{name}" for name in self.storage.names(WORK))}
        places = {name: (f"{WORK}/{_OLD}{name}", name, commits.record(name)) for name in schemas.TABLES}
        return {name: place for name in schemas.TABLES for place in places[name] if place in present}

    def require(self, table: str) -> str:
        """Give the table's name back. Raises `InputError` if the store lacks it, or it is not whole."""
        if damage := self.damage(table):
            raise InputError(f"{damage} {how_to_rebuild(table, self.path, self.manifest)}")
        if table not in self.tables():
            raise InputError(f"{self.path}: has no {table} yet. Run {making_command(table, self.path)} first.")
        return table

    def damage(self, table: str) -> str | None:
        """Say what is wrong with a table, going by its files and the manifest. Gives None if nothing is."""
        expected, folder = self.manifest.expected_rows(table), f"{self.storage.root}/{table}"
        if table not in self.tables():
            return None if expected is None else f"{folder}: is missing."
        try:
            parts = self.parts(self.places(table))
            found = self.count(parts)
            if self._is_writing or self._checksums.are_quick(parts):
                self._checksums.check_table(parts, self.manifest.files.get(table, {}))
        except DamagedFile as error:
            return str(error)
        if not parts:
            return f"{folder}: has no Parquet files."
        if expected is None or found == expected or self.is_curated(table):
            return None
        if (saved := self._read_manifest()) and saved.expected_rows(table) != expected:
            return None  # a writer has replaced the table since this store was opened
        cause = "Files of it are lost" if found < expected else "It holds files that are not its own"
        return f"{folder}: has {found:,} rows, and should have {expected:,}. {cause}."

    def is_whole(self, table: str) -> bool:
        """Tell whether the table is there, with no `damage`."""
        return table in self.tables() and not self.damage(table)

    def piece_damage(self, pieces: Sequence[str]) -> str | None:
        """Say which of some pieces is missing, or has a lost or damaged file. Gives None if none has."""
        try:
            self._checked_parts(pieces, through=self._is_writing)
        except DamagedFile as error:
            return str(error)
        return None

    def _checked_parts(self, pieces: Sequence[str], *, through: bool = False) -> list[str]:
        """List the files of some pieces. They are read `through` if that is asked for, or quick."""
        listed = {piece: self.parts([piece]) for piece in pieces}
        every_part = [part for parts in listed.values() for part in parts]
        through = through or self._checksums.are_quick(every_part)
        for piece, parts in listed.items():
            seal, folder = self.manifest.seals.get(piece), f"{self.storage.root}/{piece}"
            if not parts:
                raise DamagedFile(f"{folder}: is missing.")
            if seal and len(parts) != seal.files:
                raise DamagedFile(f"{folder}: has {len(parts):,} files, and should have {seal.files:,}.")
            if isinstance(self.storage, LocalStorage):  # Spark checks a remote file as it reads it
                self.count(parts)
            if through and piece not in self._new_pieces:
                self._checksums.check_piece(piece, parts, seal)
        return every_part

    def count(self, parts: Sequence[str]) -> int:
        """Count the rows of some Parquet files. Raises `DamagedFile` for one that is cut short."""
        if (key := tuple(parts)) not in self._counted:
            self._counted[key] = self._count(parts) if parts else 0
        return self._counted[key]

    def _count(self, parts: Sequence[str]) -> int:
        return count_rows(self.local_files(parts))

    def arrow(self, table: str, columns: Sequence[str] | None = None, where: Where | None = None) -> pa.Table:
        """Read a table, with the columns of today even if an older release wrote it.

        `where` is a column and some values, and keeps only the rows that have one of those.
        """
        parts = self.parts(self.places(self.require(table)))
        if not (update := self.update_of(table, parts)):
            return self._read(parts, columns, where)
        stored = self.columns(parts[0])
        needed = {*(columns or stored), *migrate.SOURCES}
        if where:
            needed.add(where[0])
        rows = update(self._read(parts, [name for name in stored if name in needed], None))
        return rows.filter(keeping(where)).select(columns or rows.column_names)

    def update_of(self, table: str, parts: Sequence[str]) -> Callable[[pa.Table], pa.Table] | None:
        """Give the function that brings the rows in a table's parts up to date, if an earlier release wrote them."""
        is_listed = all(name_of(part) in self.manifest.files.get(table, ()) for part in parts)
        if is_listed and table not in migrate.GROWN_SINCE_CHECKSUMS:
            return None
        return migrate.table_update(table, parts, self.columns(parts[0]), self.manifest)

    def arrow_pieces(self, pieces: Sequence[str], columns: Sequence[str], where: Where | None = None) -> pa.Table:
        """Read some columns of one or more pieces."""
        self.require_pieces(pieces)
        return self._read(pieces, columns, where)

    def _read(self, places: Sequence[str], columns: Sequence[str] | None, where: Where | None) -> pa.Table:
        return read_parts(self.local_files(places), columns, where)

    def columns(self, part: str) -> list[str]:
        """List the columns of a Parquet file."""
        with open_part(f"{self.storage.root}/{part}") as reader:
            return reader.schema_arrow.names

    def require_pieces(self, pieces: Sequence[str]) -> list[str]:
        """List the Parquet files of some pieces, or raise `InputError` for a damaged one."""
        try:
            return self._checked_parts(pieces)
        except DamagedFile as error:
            raise InputError(f"{error} It held finished work. Restore it, or make a new store.") from None

    def piece_files(self, pieces: Sequence[str]) -> list[str]:
        """Do `require_pieces` in a local store, and give the files' full paths."""
        return self.local_files(self.require_pieces(pieces))

    def places(self, table: str) -> list[str]:
        """Tell where a table's rows lie: in its folder, or in single files while its commit is not finished."""
        return commits.files_in_transit(self.storage, table) or [self.tables()[table]]

    def parts(self, places: Sequence[str]) -> list[str]:
        """List the Parquet files in some folders. A place that is such a file stands for itself."""
        return parquet_files(self.storage, places)

    def local_files(self, places: Sequence[str]) -> list[str]:
        """List the Parquet files in some places of a local store, by their full paths."""
        return [f"{self.storage.root}/{part}" for part in self.parts(places)]
