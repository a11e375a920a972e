"""Checksums of a store's files, by which one that has changed since it was written is found."""

import os
import zlib
from collections.abc import Mapping, Sequence

from midimatch_spark.store.damage import DamagedFile, name_of
from midimatch_spark.store.manifest import Seal
from midimatch_spark.store.parquet import check_pages
from midimatch_spark.store.storage import LocalStorage, Storage

# Of a table or some pieces. A reader looks through so much first. Of more, it checks the pages that it reads.
_QUICK_BYTES = 16 << 20


class Checksums:
    """Only a local file has one. Each file is read once at most, since none is ever written twice."""

    def __init__(self, storage: Storage) -> None:
        self._root, self._is_local = storage.root, isinstance(storage, LocalStorage)
        self._known: dict[str, int] = {}
        self._paged: set[str] = set()

    def are_quick(self, parts: Sequence[str]) -> bool:
        """Tell whether some files are so small that looking through them holds no reader up."""
        return self._is_local and sum(os.path.getsize(f"{self._root}/{part}") for part in parts) <= _QUICK_BYTES

    def of(self, parts: Sequence[str]) -> dict[str, int | None]:
        """Give the checksum of each file, by its name."""
        return {name_of(part): self._of_file(part) if self._is_local else None for part in parts}

    def seal(self, parts: Sequence[str]) -> Seal:
        """Sum up the files of a piece."""
        listed = repr(sorted(self.of(parts).items()))
        return Seal(len(parts), zlib.crc32(listed.encode()) if self._is_local else None)

    def altered(self, parts: Sequence[str], recorded: Mapping[str, int | None]) -> list[str]:
        """List the files whose checksums are not the `recorded` ones."""
        checked = [part for part in parts if self._is_local and recorded.get(name_of(part)) is not None]
        return [part for part in checked if self._of_file(part) != recorded[name_of(part)]]

    def check_table(self, parts: Sequence[str], recorded: Mapping[str, int | None]) -> None:
        """Raise `DamagedFile` for the first file that has changed."""
        for part in self.altered(parts, recorded):
            raise DamagedFile(f"{self._root}/{part}: cut short or damaged.")
        self._check_pages([part for part in parts if recorded.get(name_of(part)) is None])

    def check_piece(self, piece: str, parts: Sequence[str], seal: Seal | None) -> None:
        """Raise `DamagedFile` if a piece has changed. It names the file, if the damage is in one of its pages."""
        if seal is None or seal.checksum is None:
            self._check_pages(parts)
        elif self._is_local and self.seal(parts) != seal:
            self._check_pages(parts)
            raise DamagedFile(f"{self._root}/{piece}: a file of it is damaged.")

    def _check_pages(self, parts: Sequence[str]) -> None:
        if self._is_local:
            check_pages([f"{self._root}/{part}" for part in parts if part not in self._paged])
            self._paged.update(parts)

    def _of_file(self, part: str) -> int:
        if (name := name_of(part)) not in self._known:  # by name, which a file keeps when it moves into a table
            checksum = 0
            with open(f"{self._root}/{part}", "rb") as file:
                while block := file.read(1 << 20):
                    checksum = zlib.crc32(block, checksum)
            self._known[name] = checksum
        return self._known[name]
