"""The artist and title that an audio file's tags give, as FFmpeg reads them.

A file may have several tags, and the best is asked first. ID3v2 is often Unicode, while a WAV file's INFO list and
ID3v1 are in some code page, with question marks for the letters that it lacks. Many programs also write their own code
page into the ID3v2 frames that are meant for Latin-1.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, cast

import soundfile

from midimatch_spark.media.containers import chunks_of
from midimatch_spark.media.ffmpeg import open_container
from midimatch_spark.media.text import encoding_of
from midimatch_spark.sources.items import Source, open_source

_LONGEST = 1000  # characters; a tag may hold megabytes
_MOST_FIELDS = 200
_LARGEST_ID3 = 32 << 20  # bytes, pictures included
_ARTIST_KEYS, _TITLE_KEYS = ("artist", "author", "album_artist", "albumartist"), ("title", "displayname")
_UNSYNCHRONISED = 0x80
_EMPTY_WAV = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 8000, 8000, 1, 8) + b"data\2\0\0\0\x80\x80"

Tags = dict[str, str | bytes]  # bytes, where the file does not say what they stand for


def artist_and_title(source: Source) -> tuple[str | None, str | None]:
    """Read the artist and the title of an audio file. Each is None if no tag has it. No sound is decoded."""
    artist = title = None
    with open_source(source) as file:
        for tags in map(_decoded, _tags(cast(BinaryIO, file))):
            artist = artist or _first(tags, _ARTIST_KEYS)
            title = title or _first(tags, _TITLE_KEYS)
            if artist and title:
                break
    return artist, title


def _tags(file: BinaryIO) -> Iterator[Tags]:
    for start in [0, *(start for name, start, _ in chunks_of(file) if name.lower() == b"id3 ")][:3]:
        # A FLAC file's own comments are kept up to date, and an ID3 tag before them is not.
        if (tag := _id3_at(file, start)) and file.read(4) != b"fLaC":
            chunk = b"id3 " + len(tag).to_bytes(4, "little") + tag
            found = _by_ffmpeg(io.BytesIO(b"RIFF\xff\xff\xff\x7f" + _EMPTY_WAV + chunk))
            stored = tag.replace(b"\xff\0", b"\xff")
            yield {key: _as_stored(value, stored) for key, value in found.items()}
    yield _by_ffmpeg(file)
    file.seek(max(file.seek(0, io.SEEK_END) - 128, 0))
    if (tail := file.read(128))[:3] == b"TAG":
        yield {"title": tail[3:33].partition(b"\0")[0], "artist": tail[33:63].partition(b"\0")[0]}


def _id3_at(file: BinaryIO, start: int) -> bytes:
    """The ID3v2 tag there, if any. Unsynchronisation before version 2.4 is undone, for FFmpeg miscounts it."""
    file.seek(start)
    header = file.read(10)
    if header[:3] != b"ID3" or len(header) < 10:
        return b""
    body = file.read(min(sum((byte & 0x7F) << 7 * n for n, byte in enumerate(header[:5:-1])), _LARGEST_ID3))
    flags = header[5]
    if header[3] < 4 and flags & _UNSYNCHRONISED:
        body, flags = body.replace(b"\xff\0", b"\xff"), flags - _UNSYNCHRONISED
    return header[:5] + bytes([flags, *(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0))]) + body


def _by_ffmpeg(file: BinaryIO) -> Tags:
    import av

    file.seek(0)
    try:
        with open_container(file, probesize="2048") as container:
            # Ogg keeps its comments in the stream. Elsewhere a stream's title is such as "Stereo".
            streams = container.streams.audio[:1] if container.format.name == "ogg" else ()
            found = [*container.metadata.items(), *(pair for stream in streams for pair in stream.metadata.items())]
    except (av.FFmpegError, OSError, ValueError):
        return _by_libsndfile(file)
    tags: Tags = {}
    for key, value in found[:_MOST_FIELDS]:
        is_utf_8 = not re.search("[\udc80-\udcff]", value)  # FFmpeg hands on any other bytes as they are
        name = key.lower().removeprefix("com.apple.quicktime.")
        tags[name] = value[:_LONGEST] if is_utf_8 else value[:_LONGEST].encode(errors="surrogateescape")
    return tags


def _by_libsndfile(file: BinaryIO) -> Tags:
    """For the Ogg files that FFmpeg refuses."""
    file.seek(0)
    with suppress(soundfile.SoundFileError), soundfile.SoundFile(file) as sound:
        return sound.copy_metadata()
    return {}


def _as_stored(value: str | bytes, tag: bytes) -> str | bytes:
    """The bytes of an ID3v2 frame that FFmpeg has read as Latin-1. A frame in Unicode stays text."""
    with suppress(UnicodeEncodeError):
        if isinstance(value, str) and value.encode("latin-1") in tag:
            return value.encode("latin-1")
    return value


def _decoded(tags: Tags) -> dict[str, str]:
    encoding = encoding_of(b"\n".join(value for value in tags.values() if isinstance(value, bytes)))
    return {key: value if isinstance(value, str) else value.decode(encoding, "ignore") for key, value in tags.items()}


def _first(tags: dict[str, str], keys: tuple[str, ...]) -> str | None:
    return next(filter(None, (tags.get(key, "")[:_LONGEST].strip() for key in keys)), None)
