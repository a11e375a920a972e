"""The PATHs of a call."""

import os
from collections.abc import Sequence

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import is_remote, plan_walks

Paths = str | os.PathLike | Sequence[str | os.PathLike]


def as_texts(paths: Paths) -> list[str]:
    """Make a list of one PATH or several. Raises `InputError` if there is none."""
    if not (texts := [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]):
        raise InputError("no path was given")
    return texts


def check_paths(paths: Sequence[str]) -> None:
    """Refuse a local path that is not there, before any work."""
    for path in paths:
        if not is_remote(path):
            plan_walks(path)
