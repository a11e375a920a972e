"""Fetch the recordings that a task cannot open by itself: those inside a container, and those only Hadoop reads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from midimatch_spark.engines.engine import Engine, Reach, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.aggregates import track_file
from midimatch_spark.media.analysis_files import Hdf5Tracks, open_tracks
from midimatch_spark.media.isolation import Isolated, progressing
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.sources.archives import SEPARATOR
from midimatch_spark.sources.collection import is_archive, is_container
from midimatch_spark.sources.items import Item, Source, container_of, items_of
from midimatch_spark.sources.remote import Connections, origin_of
from midimatch_spark.stages import chunks
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.narrow import in_turn
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

FETCHED = f"audio_path string, {chunks.COLUMNS}, problem string"  # one that failed has one row, with no content
_TRACKS_AT_ONCE = 64  # of an aggregate: 16 MB


def is_fetched(path: str, reach: Reach) -> bool:
    """Tell whether a recording must be fetched."""
    return container_of(path) != path or origin_of(path) in reach.through_hadoop


def fetch(engine: Engine, paths: Sequence[str], reach: Reach, hasher: Shared[HasherFile], timeout_s: int) -> Rows:
    """Read some recordings into chunks, and each container only once."""
    wanted = defaultdict[str, list[str]](list)
    for path in paths:
        wanted[container_of(path)].append(path)
    files = schemas.as_table(
        ({"file": file, "wanted": wanted[file]} for file in wanted), "file string, wanted array<string>"
    )
    work = partial(_fetch_all, hasher, timeout_s, reach.connections)
    return engine.map_files(work, FETCHED, in_turn(files, engine.task_count(len(files))), reach)


def _fetch_all(hasher: Shared[HasherFile], timeout_s: int, connections: Connections, files: Share) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    for file in files:
        missing = set(file["wanted"])
        reason = "no longer in its archive"
        for item in _wanted_items(file, connections, child):
            if item.path not in missing:  # the container itself has failed
                reason = item.reason or reason
            elif item.source is None:
                yield {"audio_path": item.path, "part": 0, "problem": item.reason}
            else:
                yield from ({"audio_path": item.path} | chunk for chunk in chunks.chunks_of(item.source))
            missing.discard(item.path)
        yield from ({"audio_path": path, "part": 0, "problem": reason} for path in missing)


def _wanted_items(file: Row, connections: Connections, child: Isolated) -> Iterator[Item]:
    whole = set[str]()
    tracks = defaultdict[str, set[str]](set)
    for path in file["wanted"]:
        holder, _, name = path.rpartition(SEPARATOR)
        if is_container(holder) and not is_archive(holder):
            tracks[holder].add(name)
        else:
            whole.add(path)
    only = whole | set(tracks)
    for item in items_of("audio", file["file"], file.get("content"), only=only, connections=connections, analyses=True):
        if item.source is None or item.path not in tracks:
            yield item
            continue
        try:
            numbers = child.call(_track_numbers, item.source, tracks[item.path])
            for first in range(0, len(numbers), _TRACKS_AT_ONCE):
                yield from child.call(_track_files, item, numbers[first : first + _TRACKS_AT_ONCE])
        except UnusableFile as error:
            yield Item(item.path, reason=str(error))


def _track_numbers(_: Any, source: Source, names: set[str]) -> list[int]:
    with open_tracks(source) as tracks:
        return [number for number, name in enumerate(tracks.names()) if name in names]


def _track_files(_: Any, aggregate: Item, numbers: list[int]) -> list[Item]:
    assert aggregate.source is not None
    with open_tracks(aggregate.source) as tracks:
        assert isinstance(tracks, Hdf5Tracks)
        return [Item(aggregate.path + SEPARATOR + tracks.name(n), track_file(tracks, n)) for n in progressing(numbers)]
