"""What the paths in a store's tables tell: which still lead to a file, and which name a track."""

import os
import re
from collections.abc import Iterable, Sequence

from midimatch_spark.sources.collection import locate
from midimatch_spark.sources.items import IN_CONTAINER

_TRACK_ID = re.compile("(?<![A-Z0-9])(TR[A-Z0-9]{16})(?![A-Z0-9])[^/]*$")


def first_track_id(paths: Iterable[str]) -> str | None:
    """Find the first Million Song track ID in the names of some files."""
    return next((found[1] for path in paths if (found := _TRACK_ID.search(path))), None)


def is_missing(path: str) -> bool:
    """Tell whether a local file, or the archive that holds it, is gone. A URI is taken to be there."""
    if not path.startswith("/"):
        return False
    container = re.match(IN_CONTAINER, path)
    try:
        os.stat(locate(container[1] if container else path))
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def first_present(paths: Sequence[str]) -> str:
    """Choose the first of a file's copies that is there, or else the first."""
    return next((path for path in paths if not is_missing(path)), paths[0])
