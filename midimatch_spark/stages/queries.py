"""Read and hash the files that `find` is asked about, as `match` would."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.sources.collection import Side, files_under, is_remote, plan_walks
from midimatch_spark.sources.items import items_of
from midimatch_spark.stages.hashing import hash_item, id_of
from midimatch_spark.stages.reading import AUDIO, read_items
from midimatch_spark.store.paths import first_track_id


class Query(NamedTuple):
    """A MIDI file or a recording. A MIDI file's `hashed.features` are its own bytes, as in a store."""

    path: str
    side: Side
    id: str
    hashed: Hashed
    track_id: str | None = None


class Unread(NamedTuple):
    """A file that could not be used, and why."""

    path: str
    reason: str


def read_queries(paths: Sequence[str], file: HasherFile, soundfont: str) -> Iterator[Query | Unread]:
    """Hash all that is under some local paths, in their order. Raises `InputError` for a path that is not there."""
    for path in paths:
        if is_remote(path):
            raise InputError(f"{path}: this command reads local files only. Copy them, or mount the file system.")
        plan_walks(path)
    seen = set[str]()
    for path in paths:
        read = [query for side in ("midi", "audio") for query in _under(path, side, file, soundfont)]
        usable = {query.path for query in read if isinstance(query, Query)}
        # A file with no telling name is tried as either kind, and may fail as the other.
        for query in (query for query in read if isinstance(query, Query) or query.path not in usable):
            if query.path not in seen:
                seen.add(query.path)
                yield query
        if not read:
            yield Unread(os.path.abspath(path), "no MIDI file, recording or analysis")


def _under(path: str, side: Side, file: HasherFile, soundfont: str) -> Iterator[Query | Unread]:
    files = []
    with suppress(InputError):  # there is none of this side
        files = files_under([path], side, archives=True, analyses=side == "audio")
    items = (item for listed in files for item in items_of(side, listed, analyses=True))
    for item in read_items(side, items, lambda function, *arguments: function(file, *arguments)):
        try:
            if item.reason:
                yield Unread(item.path, item.reason)
            elif item.source is not None:
                track_id = first_track_id([item.path]) if item.kind == AUDIO else item.track_id
                yield Query(item.path, side, id_of(item), hash_item(file, item, soundfont)[0], track_id)
        except (UnusableFile, OSError) as error:
            yield Unread(item.path, str(error))
