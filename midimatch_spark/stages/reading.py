"""From a listed file to what a hasher takes: MIDI files, audio, and the tracks of analyses.

h5py is native code that reads strangers' files, so a task runs it only in the isolated child.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.analysis_files import NotAnAnalysis, is_analysis, open_tracks
from midimatch_spark.media.isolation import progressing
from midimatch_spark.sources.archives import SEPARATOR
from midimatch_spark.sources.collection import Side, is_container, named_as_audio
from midimatch_spark.sources.items import Item, Source, items_of
from midimatch_spark.sources.remote import Connections
from midimatch_spark.store.schemas import Row

AUDIO, ANALYSIS = "audio", "analysis"
_TRACKS_AT_ONCE = 256  # of an aggregate: 4 MB


class Unhashed(NamedTuple):
    """An `Item`, and what is known of it so far. An analysis has been read, and its `source` is `to_bytes()`."""

    path: str
    source: Source | None = None
    reason: str | None = None
    kind: str | None = None
    track_id: str | None = None
    artist: str | None = None
    title: str | None = None


def items_in(side: Side, file: Row, connections: Connections) -> Iterator[Item]:
    """Yield the items of a row of the listing, which has `content` if Hadoop has fetched it."""
    share = {"shard": max(file["shard"], 0), "shards": file["shards"]}
    return items_of(side, file["file"], file.get("content"), **share, connections=connections, analyses=True)


def read_items(side: Side, items: Iterable[Item], call: Callable[..., Any]) -> Iterator[Unhashed]:
    """Yield all that some items hold. `call` is `Isolated.call`, or does the same in this process."""
    for item in items:
        try:
            if side == "midi" or item.source is None:
                yield Unhashed(*item)
            elif is_analysis(item.source):
                yield from _tracks(item, call)
            else:
                yield Unhashed(*item, kind=AUDIO)
        except NotAnAnalysis:  # under an audio file's name it is a failed download, which the decoder will describe
            yield Unhashed(*item, kind=AUDIO) if named_as_audio(item.path) else Unhashed(item.path)
        except (UnusableFile, OSError) as error:
            yield Unhashed(item.path, reason=str(error))


def _tracks(item: Item, call: Callable[..., Any]) -> Iterator[Unhashed]:
    for first in count(0, _TRACKS_AT_ONCE):
        tracks = call(_read_tracks, item.path, item.source, first)
        yield from tracks
        if len(tracks) < _TRACKS_AT_ONCE:
            return


def _read_tracks(_: Any, path: str, source: Source, first: int) -> list[Unhashed]:
    read = []
    with open_tracks(source) as tracks:
        if not len(tracks):
            raise UnusableFile("the analysis has no tracks")
        if len(tracks) > 1 and not is_container(path):
            raise UnusableFile("holds several tracks, and is not named as an HDF5 file. Give it the suffix .h5.")
        for number in progressing(range(first, min(first + _TRACKS_AT_ONCE, len(tracks)))):
            own_path = path if len(tracks) == 1 else path + SEPARATOR + tracks.name(number)
            try:
                track = tracks.read(number)
                read.append(
                    Unhashed(own_path, track.to_bytes(), None, ANALYSIS, track.track_id, track.artist, track.title)
                )
            except UnusableFile as error:
                read.append(Unhashed(own_path, reason=str(error)))
    return read
