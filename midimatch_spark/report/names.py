"""Find the file of a store that a name in a user's list means."""

import os
import unicodedata
from collections import defaultdict

import pyarrow as pa

from midimatch_spark.errors import InputError


class Finder:
    """A name in a list is an id, a path from the list's folder or from this one, or the end of just one file's path.

    Failing those, it is the track ID of one recording. `files` has an id, `paths` and perhaps `track_id`.
    """

    def __init__(self, files: pa.Table, listed_in: str) -> None:
        self._listed_in = listed_in
        ids = files.column(0).to_pylist()
        self._ids = set(ids)
        self._by_name: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for file_id, paths in zip(ids, files["paths"].to_pylist(), strict=True):
            for path in paths:
                self._by_name[_loose(path).rpartition("/")[2]].append((path, file_id))
        self._by_track: dict[str, set[str]] = defaultdict(set)
        if "track_id" in files.column_names:
            for file_id, track_id in zip(ids, files["track_id"].to_pylist(), strict=True):
                if track_id:
                    self._by_track[track_id.casefold()].add(file_id)

    def find(self, name: str) -> str | None:
        """Give the file's id, or None if there is no such file. Raises `InputError` if there are several."""
        if name.lower() in self._ids:
            return name.lower()
        named = self._by_name.get(_loose(name).rpartition("/")[2], [])
        for folder in (os.path.dirname(self._listed_in), ""):
            for path, file_id in named:
                if path in (name, os.path.abspath(os.path.join(folder, name))):
                    return file_id
        ending = "/" + os.path.normpath(_loose(name)).replace("../", "").lstrip("/")
        ids = {file_id for path, file_id in named if _loose(path).endswith(ending)}
        ids = ids or set(self._by_track.get(name.casefold(), ()))
        if len(ids) > 1:
            raise InputError(f"{self._listed_in}: {name} could be any of {len(ids)} files. Give more of its path.")
        return ids.pop() if ids else None


def _loose(path: str) -> str:
    return unicodedata.normalize("NFC", path).replace("\\", "/").casefold()
