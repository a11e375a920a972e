"""Analyses from files: the Million Song Dataset's HDF5, and Spotify's audio-analysis JSON.

An HDF5 file holds one track, or as an *aggregate* many. `/analysis/songs` has a row for each, whose `idx_NAME` says
where that track's part of the array `NAME` starts.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.analysis import Analysis, checked, textures_of, without_textures
from midimatch_spark.media.text import decode_text
from midimatch_spark.sources.collection import ANALYSIS_START, HEAD_BYTES, named_as_audio
from midimatch_spark.sources.items import Source, content_id, open_source

_HDF5_START = b"\x89HDF\r\n\x1a\n"
_ARRAYS = ("segments_start", "segments_pitches", "segments_loudness_max")
_TEXTURE_FIELDS = ("timbre", "loudness_start", "loudness_max_time", "confidence")  # of a segment, in both formats
_WIDEST_ROW = 1 << 16  # bytes; the data set's own rows have 5,320 at most
_ROWS_AT_ONCE = 1024  # 64 MB of the widest rows
_LARGEST_CHUNK = 64 << 20  # bytes; HDF5 unpacks a whole chunk to read any of it


class NotAnAnalysis(UnusableFile):
    """A JSON or HDF5 file about something else. In a folder it is passed over."""


def is_analysis(source: Source) -> bool:
    """Say whether the content is HDF5 or JSON, and so no audio."""
    with open_source(source) as file:
        head = file.read(HEAD_BYTES)
    return bool(ANALYSIS_START.match(head))


def looks_like_analysis(source: Source) -> bool:
    """Say no only for JSON that is plainly about something else. This needs no native code."""
    with open_source(source) as file:
        head = file.read(len(_HDF5_START))
        return head == _HDF5_START or _mentions_analysis(decode_text(head + file.read(limits.JSON_BYTES)))


def analysis_id(numbers: Source, track_id: str | None) -> str:
    """Make the `audio_id` of a track, from `Analysis.to_bytes()`. It is the same in whatever file the track lies."""
    assert isinstance(numbers, bytes)
    return hashlib.md5((track_id or "").encode() + without_textures(numbers), usedforsecurity=False).hexdigest()


def recording_id(source: Source) -> str:
    """Make the `audio_id` of an audio file, or of an analysis of one track."""
    if not is_analysis(source):
        return content_id(source)
    track = read_analysis(source)
    return analysis_id(track.to_bytes(), track.track_id)


def refuse_as_query(path: str, source: Source) -> None:
    """Refuse an analysis with `UnusableFile`, and other HDF5 or JSON with `NotAnAnalysis`, which is passed over."""
    if is_analysis(source) and not named_as_audio(path):
        with open_tracks(source):
            raise UnusableFile("an analysis, which has no samples to compare. Only audio can be identified.")


def read_analysis(source: Source, track_id: str | None = None) -> Analysis:
    """Read the file's only track, or the one called `track_id`."""
    with open_tracks(source) as tracks:
        if len(tracks) == 1:
            return tracks.read(0)
        if track_id is None:
            raise UnusableFile(f"holds {len(tracks):,} tracks, and this needs a file of one")
        if track_id not in (names := tracks.names()):
            raise UnusableFile(f"has no track {track_id}")
        return tracks.read(names.index(track_id))


@contextmanager
def open_tracks(source: Source) -> Iterator["Hdf5Tracks | JsonTrack"]:
    """Open the tracks of a file. Raises `NotAnAnalysis`, or another `UnusableFile` for a summary or damage."""
    with open_source(source) as file:
        is_hdf5 = file.read(len(_HDF5_START)) == _HDF5_START
        file.seek(0)
        if not is_hdf5:
            yield JsonTrack(file.read(limits.JSON_BYTES + 1))
            return
        import h5py

        with hdf5_errors():
            opened = h5py.File(file if isinstance(source, bytes) else source, "r", locking=False)
        with opened:
            with hdf5_errors():
                tracks = Hdf5Tracks(opened)
            yield tracks


class Hdf5Tracks:
    """The tracks of an open HDF5 `file`. Each is read only when it is asked for, so memory stays flat."""

    def __init__(self, file: Any) -> None:
        self.file, self._songs = file, dataset_at(file, "analysis", "songs")
        if self._songs is None or self._songs.ndim != 1 or "track_id" not in (self._songs.dtype.names or ()):
            raise NotAnAnalysis("an HDF5 file, but not one of the Million Song Dataset")
        textures = (f"segments_{name}" for name in _TEXTURE_FIELDS)
        self._arrays = _datasets_at(file, "analysis", [*_ARRAYS, "beats_start", *textures])
        self._count = len(self._songs)
        segments = [self._arrays[name] for name in _ARRAYS]
        if any(array is None or (self._count > 1 and not len(array)) for array in segments):
            raise UnusableFile(
                "a summary file, which has no segments to match. Use the data set's files of one track each."
            )
        if self._count > limits.ANALYSIS_TRACKS:
            raise UnusableFile(f"more than the limit of {limits.ANALYSIS_TRACKS:,} tracks in one file. Split it.")
        metadata = dataset_at(file, "metadata", "songs")
        self._metadata = metadata if metadata is not None and metadata.ndim == 1 else None

    def __len__(self) -> int:
        return self._count

    def name(self, number: int) -> str:
        """Give what follows `!/` in a track's path: its ID, or if that is no plain word, its number."""
        with hdf5_errors():
            return _name(self._songs[number]["track_id"], number)

    def names(self) -> list[str]:
        """List the `name` of every track."""
        with hdf5_errors():
            starts, column = range(0, self._count, _ROWS_AT_ONCE), self._songs.fields("track_id")
            ids = (track_id for start in starts for track_id in column[start : start + _ROWS_AT_ONCE])
            return [_name(track_id, number) for number, track_id in enumerate(ids)]

    def read(self, number: int) -> Analysis:
        """Read track `number`, from 0."""
        with hdf5_errors():
            rows = self._songs[number : number + 2]  # the next track starts where this one stops
            starts_s, pitches, loudness_db, beats_s = (self._part(name, rows) for name in (*_ARRAYS, "beats_start"))
            named = self._metadata is not None and number < len(self._metadata)
            names = self._metadata[number] if self._metadata is not None and named else None
            artist, title = (_text(_field(names, name)) for name in ("artist_name", "title"))
            duration_s, track_id = float(_field(rows[0], "duration") or 0), _text(rows[0]["track_id"])
            track = Analysis(starts_s, pitches, loudness_db, beats_s, duration_s, track_id, artist, title)
            return checked(track._replace(textures=self._textures(rows)))

    def _textures(self, rows: np.ndarray) -> np.ndarray | None:
        try:
            return textures_of(*(self._part(f"segments_{name}", rows) for name in _TEXTURE_FIELDS))
        except (UnusableFile, ValueError):  # the arrays are damaged, or the row does not say where they start
            return None

    def _part(self, name: str, rows: np.ndarray) -> np.ndarray:
        array = self._arrays[name]
        if array is None:
            return np.zeros(0)
        start, stop = [*map(int, rows[f"idx_{name}"]), len(array)][:2] if self._count > 1 else (0, len(array))
        if not 0 <= start <= stop <= len(array) or array.dtype.kind not in "fiu" or array.shape[1:] not in ((), (12,)):
            raise UnusableFile(f"the analysis is damaged: {name} is not as the data set has it")
        if stop - start > limits.ANALYSIS_SEGMENTS:
            raise UnusableFile(f"more than the limit of {limits.ANALYSIS_SEGMENTS:,} values in {name}")
        return array[start:stop]


class JsonTrack:
    """The one track of Spotify's JSON, which is bare or under the key `analysis`. It has no ID and no names."""

    def __init__(self, data: bytes) -> None:
        text = decode_text(data)
        if not _mentions_analysis(text):
            raise NotAnAnalysis("a JSON file, but not an audio analysis")
        if len(data) > limits.JSON_BYTES:
            raise UnusableFile(f"larger than the limit of {limits.JSON_BYTES >> 20} MB for an analysis in JSON")
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise UnusableFile(f"a damaged or cut-off analysis ({error}). Download it again.") from None
        self._fields = document.get("analysis", document) if isinstance(document, dict) else None
        if not isinstance(self._fields, dict) or not isinstance(self._fields.get("segments"), list):
            raise NotAnAnalysis("a JSON file, but not an audio analysis")
        if len(self._fields["segments"]) > limits.ANALYSIS_SEGMENTS:
            raise UnusableFile(f"more than the limit of {limits.ANALYSIS_SEGMENTS:,} segments")

    def __len__(self) -> int:
        return 1

    def name(self, number: int) -> str:
        """Give an empty name, for the track has the path of its file."""
        return ""

    def names(self) -> list[str]:
        """List the one empty name."""
        return [""]

    def read(self, number: int = 0) -> Analysis:
        """Read the track. `number` is there so that both kinds of file are read alike."""
        assert self._fields is not None
        segments = self._fields["segments"]
        try:
            starts_s, beats_s = _starts(segments), _starts(self._fields.get("beats") or [])
            pitches = np.array([segment["pitches"] for segment in segments], np.float64)
            # The same writers leave out a loudness of 0 dB. But some segment of a real track must have one.
            loudness_db = np.array([segment.get("loudness_max", 0) for segment in segments], np.float64)
            if segments and not any("loudness_max" in segment for segment in segments):
                raise KeyError("loudness_max")
            duration_s = starts_s[-1] + float(segments[-1].get("duration", 0)) if segments else 0
        except (KeyError, TypeError, ValueError, OverflowError, AttributeError):
            raise UnusableFile(
                "the analysis is damaged: each segment needs a start, a loudness_max and twelve pitches"
            ) from None
        textures = textures_of(*([segment.get(name, 0) for segment in segments] for name in _TEXTURE_FIELDS))
        return checked(Analysis(starts_s, pitches, loudness_db, beats_s, duration_s, textures=textures))


@contextmanager
def hdf5_errors() -> Iterator[None]:
    """Turn whatever h5py raises over a damaged file into `UnusableFile`."""
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError) as error:
        raise UnusableFile(f"a damaged or cut-off HDF5 file ({error}). Download it again.") from None


def dataset_at(file: Any, group: str, name: str) -> Any:
    """Find the array at `/group/name`, or None. Links, and arrays kept in other files, are refused unread."""
    return _datasets_at(file, group, [name])[name]


def _datasets_at(file: Any, group: str, names: Sequence[str]) -> dict[str, Any]:
    parent = _member(file, group, f"/{group}/{names[0]}")
    return {name: _dataset(parent, name, f"/{group}/{name}") for name in names}


def _member(parent: Any, name: str, wanted: str) -> Any:
    """None if there is no such member. `wanted` is the path to name in an error."""
    import h5py

    if not isinstance(parent, h5py.Group) or not parent.id.links.exists(key := name.encode()):
        return None
    if parent.id.links.get_info(key).type != h5py.h5l.TYPE_HARD:
        raise UnusableFile(f"{wanted} is a link, and links are not followed")
    return parent[name]


def _dataset(parent: Any, name: str, path: str) -> Any:
    import h5py

    node = _member(parent, name, path)
    if not isinstance(node, h5py.Dataset) or not node.shape:
        return None
    if node.is_virtual or node.external:
        raise UnusableFile(f"{path} is kept in another file, and links are not followed")
    if (dtype := node.dtype).hasobject:  # a value of variable length may claim any size
        raise UnusableFile(f"{path} has values of variable length, which the data set's has not")
    if dtype.itemsize > _WIDEST_ROW or math.prod(node.chunks or ()) * dtype.itemsize > _LARGEST_CHUNK:
        raise UnusableFile(f"{path} has rows or chunks far larger than the data set's")
    return node


def _starts(intervals: list[dict[str, Any]]) -> np.ndarray:
    """Some writers of JSON leave out every field that is zero. Of the starts, only the first can be."""
    first = [interval.get("start") or 0 for interval in intervals[:1]]
    return np.array(first + [interval["start"] for interval in intervals[1:]], np.float64)


def _mentions_analysis(text: str) -> bool:
    """The last key comes early in Spotify's files, so one that is cut off is still known for an analysis."""
    return ('"segments"' in text and '"pitches"' in text) or '"analysis_sample_rate"' in text


def _name(track_id: Any, number: int) -> str:
    text = _text(track_id) or ""
    return text if re.fullmatch(r"[\w-]{1,64}", text) else str(number)


def _field(row: Any, name: str) -> Any:
    return row[name] if row is not None and name in (row.dtype.names or ()) else None


def _text(value: Any) -> str | None:
    return (value.decode(errors="replace").strip() or None) if isinstance(value, bytes) else None
