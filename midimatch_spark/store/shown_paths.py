"""Paths as an export or a report shows them: from the PATH that they were found under, since people publish those."""

import posixpath
from collections.abc import Collection

from midimatch_spark.sources.collection import Side
from midimatch_spark.store.batches import pieces_of_files
from midimatch_spark.store.store import Store


def shown_paths(store: Store, side: Side, paths: Collection[str]) -> dict[str, str]:
    """Map some paths of one side's files to what is shown of them. One that the store does not know is only a name."""
    pieces = pieces_of_files(store.manifest.hashing(side))
    rows = store.arrow_pieces(pieces, ["path", "root"], ("path", sorted(paths))).to_pylist() if pieces else []
    return {path: posixpath.basename(path) for path in paths} | {row["path"]: from_root(**row) for row in rows}


def from_root(path: str, root: str) -> str:
    """Cut off the folders that a path shares with its PATH, which may be a folder, a file, an archive or a glob."""
    names = path.split("/")
    for name in root.split("/"):
        if len(names) == 1 or names[0] != name:
            break
        names.pop(0)
    return "/".join(names)
