"""The artist and title that an audio file's tags give, as FFmpeg reads them.

A file may have several tags, and the best is asked first. ID3v2 is always Unicode, while a WAV file's INFO list and
ID3v1 are in some code page, with question marks for the letters that it lacks.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, cast

import soundfile

from midimatch_spark.media.code_pages import decode_unlabelled
from midimatch_spark.media.containers import chunks_of
from midimatch_spark.media.ffmpeg import open_container
from midimatch_spark.sources.items import Source, open_source

_LONGEST = 1000  # characters; a tag may hold megabytes
_LARGEST_ID3 = 32 << 20  # bytes, pictures included
_ARTIST_KEYS, _TITLE_KEYS = ("artist", "author", "album_artist", "albumartist"), ("title", "displayname")
_UNSYNCHRONISED = 0x80
_EMPTY_WAV = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 8000, 8000, 1, 8) + b"data\2\0\0\0\x80\x80"

Tags = dict[str, str]


def artist_and_title(source: Source) -> tuple[str | None, str | None]:
    """Read the artist and the title of an audio file. Each is None if no tag has it. No sound is decoded."""
    artist = title = None
    with open_source(source) as file:
        for tags in _tags(cast(BinaryIO, file)):
            artist, title = artist or _first(tags, _ARTIST_KEYS), title or _first(tags, _TITLE_KEYS)
            if artist and title:
                break
    return artist, title


def _tags(file: BinaryIO) -> Iterator[Tags]:
    for start in [0, *(start for name, start, _ in chunks_of(file) if name.lower() == b"id3 ")][:3]:
        # A FLAC file's own comments are kept up to date, and an ID3 tag before them is not.
        if (tag := _id3_at(file, start)) and file.read(4) != b"fLaC":
            chunk = b"id3 " + len(tag).to_bytes(4, "little") + tag
            yield _by_ffmpeg(io.BytesIO(b"RIFF\xff\xff\xff\x7f" + _EMPTY_WAV + chunk))
    yield _by_ffmpeg(file)
    file.seek(max(file.seek(0, io.SEEK_END) - 128, 0))
    if (tail := file.read(128))[:3] == b"TAG":
        yield {"title": _unlabelled(tail[3:33]), "artist": _unlabelled(tail[33:63])}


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
    return {
        key.lower().removeprefix("com.apple.quicktime."): _unlabelled(value[:_LONGEST].encode(errors="surrogateescape"))
        for key, value in found
    }


def _by_libsndfile(file: BinaryIO) -> Tags:
    """For the Ogg files that FFmpeg refuses."""
    file.seek(0)
    with suppress(soundfile.SoundFileError), soundfile.SoundFile(file) as sound:
        return sound.copy_metadata()
    return {}


def _unlabelled(field: bytes) -> str:
    return decode_unlabelled(field.partition(b"\0")[0])


def _first(tags: Tags, keys: tuple[str, ...]) -> str | None:
    return next(filter(None, (tags.get(key, "")[:_LONGEST].strip() for key in keys)), None)
