"""The few file operations that a store needs: on a local disk with no JVM, or on any Hadoop file system.

None of them needs a folder to be renamed in one step, which an object store cannot do.
"""

import ctypes
import fcntl
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import local_path
from midimatch_spark.store.lease import Lease, in_use
from midimatch_spark.store.remote_files import RemoteFiles

# A file on its way to its name: one that may not be whole yet, and one that is.
PARTIAL, NEXT = ".partial", ".next"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # Linux's values; macOS's RENAME_SWAP is 2 as well


class Storage(Protocol):
    """Names are relative to the root."""

    root: str

    def uri(self, name: str) -> str:
        """Give the URI under which Spark finds a name."""

    def names(self, folder: str = "") -> list[str]:
        """List a folder. The list is empty if there is no such folder."""

    def read(self, name: str) -> bytes | None:
        """Read a file, or give None if there is none."""

    def write(self, name: str, data: bytes) -> None:
        """Write a file, so that a reader gets all of the old content or all of the new."""

    def delete(self, name: str) -> None:
        """Delete a file or a folder, if it is there."""

    def move(self, source: str, target: str) -> None:
        """Move one file to a name that is free. After a failure it is whole under `source` or under `target`."""

    def link(self, source: str, target: str) -> bool:
        """Give a file a second name. False, with nothing done, if that cannot be."""

    def swap(self, source: str, target: str) -> bool:
        """Put one folder in place of another in a single step. False, with nothing done, if that cannot be."""

    def locked(self, name: str) -> AbstractContextManager[Callable[[], None]]:
        """Be the only writer. What it gives raises `MidimatchError` if another has since taken over."""


def parquet_files(storage: Storage, places: Sequence[str]) -> list[str]:
    """List the Parquet files in some folders. A place that is such a file stands for itself."""
    parts = []
    for place in places:
        if place.endswith(".parquet"):
            parts.append(place)
        else:
            parts += [
                f"{place}/{name}" for name in storage.names(place) if name.endswith(".parquet") and name[0] not in "._"
            ]
    return parts


class LocalStorage:
    """A folder on a local disk."""

    def __init__(self, path: str) -> None:
        self.root = local_path(path)
        self._path = Path(self.root)
        if self._path.is_file():
            raise InputError(f"{path}: a file, where a folder is needed")

    def uri(self, name: str) -> str:
        return f"file:{self._path / name}"

    def names(self, folder: str = "") -> list[str]:
        return sorted(os.listdir(self._path / folder)) if (self._path / folder).is_dir() else []

    def read(self, name: str) -> bytes | None:
        return (self._path / name).read_bytes() if (self._path / name).is_file() else None

    def write(self, name: str, data: bytes) -> None:
        (self._path / name).parent.mkdir(parents=True, exist_ok=True)
        unfinished = self._path / (name + NEXT)
        try:
            with open(unfinished, "wb") as file:
                file.write(data)
                if name.endswith(".json"):  # a manifest must outlive a power cut; syncing every file is too slow
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(unfinished, self._path / name)
        except BaseException:
            with suppress(OSError):
                unfinished.unlink()
            raise

    def delete(self, name: str) -> None:
        if (self._path / name).is_dir():
            shutil.rmtree(self._path / name, ignore_errors=True)
        else:
            (self._path / name).unlink(missing_ok=True)

    def move(self, source: str, target: str) -> None:
        (self._path / target).parent.mkdir(parents=True, exist_ok=True)
        os.replace(self._path / source, self._path / target)

    def link(self, source: str, target: str) -> bool:
        try:
            os.link(self._path / source, self._path / target)
        except OSError:
            return False
        return True

    def swap(self, source: str, target: str) -> bool:
        new, old = self._path / source, self._path / target
        if old.exists():
            return _exchange(new, old)
        # A mounted bucket renames file by file. Only a file system that can exchange is trusted to rename.
        trial = new.with_name(new.name + NEXT)
        trial.mkdir(exist_ok=True)
        if not _exchange(new, trial):
            trial.rmdir()
            return False
        trial.rename(old)
        return True

    @contextmanager
    def locked(self, name: str) -> Iterator[Callable[[], None]]:
        """The kernel lets go of the lock when the process ends, however it ends, and never before."""
        (self._path / name).parent.mkdir(parents=True, exist_ok=True)
        with open(self._path / name, "a+") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise in_use(self.root, f"process {(self._path / name).read_text() or 'unknown'}") from None
            file.truncate(0)
            file.write(str(os.getpid()))
            file.flush()
            yield lambda: None
            file.truncate(0)


def _exchange(first: Path, second: Path) -> bool:
    libc, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(*names, _RENAME_EXCHANGE) == 0


class RemoteStorage:
    """A folder on an object store or on HDFS."""

    def __init__(self, files: RemoteFiles) -> None:
        self._files, self.root = files, files.root

    def uri(self, name: str) -> str:
        return f"{self.root}/{name}".rstrip("/")

    def names(self, folder: str = "") -> list[str]:
        return self._files.names(self.uri(folder))

    def read(self, name: str) -> bytes | None:
        for uri in (self.uri(name), self.uri(name + NEXT)):  # a writer may have died between its last two steps
            if self._files.exists(uri):
                return self._files.get(uri)
        return None

    def write(self, name: str, data: bytes) -> None:
        files, (uri, whole, partial) = self._files, (self.uri(name + suffix) for suffix in ("", NEXT, PARTIAL))
        if files.puts_whole:
            files.put(uri, data)
            return
        files.put(partial, data)
        if files.exists(uri):  # a rename does not overwrite, so the new content must be safe before the old goes
            files.delete(whole)
            files.rename(partial, whole)
            files.delete(uri)
            files.rename(whole, uri)
        else:
            files.rename(partial, uri)

    def delete(self, name: str) -> None:
        self._files.delete(self.uri(name + NEXT))  # first, or `read` would fall back on it
        self._files.delete(self.uri(name))

    def move(self, source: str, target: str) -> None:
        self._files.rename(self.uri(source), self.uri(target))

    def link(self, source: str, target: str) -> bool:
        return False

    def swap(self, source: str, target: str) -> bool:
        return False

    def locked(self, name: str) -> AbstractContextManager[Callable[[], None]]:
        return Lease(self._files, self.uri(name), self.root).held()
