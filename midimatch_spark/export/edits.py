"""Tell the files of an export that a user has edited, or put there, from those that are as they were written."""

import hashlib
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from midimatch_spark.store.storage import LocalStorage, Storage

UNDER_WAY = ""  # in place of the digest of a file that is being written, and may have its old content or its new
_USERS = "user's"  # in place of the digest of a file that has none, and is not ours
_THREADS = 4  # each holds a file, which may be hours of sound
_COPYING_NS = 10**9  # by which a file of a copied folder may be younger than the record


def content_digest(data: bytes) -> str:
    """Give 16 hexadecimal digits for a file's content."""
    return hashlib.sha256(data).hexdigest()[:16]


class Edits:
    """`digests` has each file's `content_digest`, as it was written. The file `record` was written after them all.

    `written` names every file that some export has written, with a digest or without.
    """

    def __init__(self, storage: Storage, record: str, digests: dict[str, str], written: set[str]) -> None:
        self._storage, self.digests, self.found = storage, digests, set[str]()
        self._recorded_ns, self._written = self._modified_ns(record), written
        # An earlier release kept no digests, so only its files' times can tell.
        for name in written - digests.keys():
            if self._modified_ns(name) > self._recorded_ns + _COPYING_NS:
                digests[name] = _USERS

    def touched(self, names: Iterable[str]) -> set[str]:
        """Of some local files, give those that may have changed since the record was written. None is read."""
        return {name for name in names if self._modified_ns(name) >= self._recorded_ns > 0}

    def among(self, names: Iterable[str]) -> set[str]:
        """Read some files, and give those that are a user's. They are added to `found`."""
        names = list(names) if self._written else []  # a new folder is empty
        with ThreadPoolExecutor(_THREADS) as threads:
            edited = {
                name for name, is_users in zip(names, threads.map(self._is_users, names), strict=True) if is_users
            }
        self.found |= edited
        return edited

    def _is_users(self, name: str) -> bool:
        digest = self.digests.get(name, UNDER_WAY if name in self._written else _USERS)
        data = None if digest == UNDER_WAY else self._storage.read(name)
        return data is not None and content_digest(data) != digest

    def _modified_ns(self, name: str) -> int:
        """0 for a file that is remote, or not there."""
        path = f"{self._storage.root}/{name}"
        return os.stat(path).st_mtime_ns if isinstance(self._storage, LocalStorage) and os.path.isfile(path) else 0
