"""What the layout of an audio file shows: where its stream goes on past its header's word, or has holes."""

import io
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

_FIRST_PAGE = b"OggS\0\x02"  # of a logical stream
_PAGE = struct.Struct("<4s2xqII4xB")  # mark, samples up to its end, stream, page number, count of segments
_OPUS_FRAMES = 3 * (480, 960, 1920, 2880) + 2 * (480, 960) + 4 * (120, 240, 480, 960)  # samples, by configuration
_SLACK = 4096  # samples: blocks overlap, and a page may start inside a packet
_SCAN = 1 << 20  # bytes at a time
_MOST_CHUNKS = 1000  # before a WAV file's samples; real files have a handful


class Stretch(io.RawIOBase):
    """The bytes of `file` from `start` to `stop`, as a file of their own."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self._file, self._start, self._size, self._at = file, start, stop - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max((0, self._at, self._size)[whence] + offset, 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._at)
        data = self._file.read(max(min(len(buffer), self._size - self._at), 0))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def ogg_links(file: BinaryIO) -> list[int]:
    """Find where each link of an Ogg chain starts. Radio captures and joined files have several."""
    links, headers_end = [], -1
    for block in range(0, file.seek(0, io.SEEK_END), _SCAN):
        file.seek(block)
        data, at = file.read(_SCAN + 512), -1  # with room for a page's header
        while 0 <= (at := data.find(_FIRST_PAGE, at + 1)) < _SCAN:
            if block + at != headers_end:  # streams that play together have their first pages side by side
                links.append(block + at)
            count = int.from_bytes(data[at + 26 : at + 27])
            headers_end = block + at + 27 + count + sum(data[at + 27 : at + 27 + count])
    return links


def ogg_skips(file: BinaryIO) -> bool:
    """Say whether an Ogg stream has lost pages, or has a page whose clock moves on further than its packets last."""
    file.seek(0)
    head, previous = file.read(64), (-1, -1, -1)
    file.seek(0)
    while head[:4] == b"OggS" and len(header := file.read(_PAGE.size)) == _PAGE.size:
        mark, position, stream, number, count = _PAGE.unpack(header)
        if mark != b"OggS":
            return b"OggS" in header + file.read(_SCAN)  # damage, or else a tag after the end
        segments = file.read(count)
        body = file.read(sum(segments))
        # A radio capture skips pages too, but straight after its headers, when the position is still zero.
        if stream == previous[0] and previous[2] > 0:
            samples = _page_samples(head, segments, body)
            if number != previous[1] + 1 or position - previous[2] > samples + _SLACK:
                return True
        previous = stream, number, position if position >= 0 else previous[2]
    return False


def _page_samples(head: bytes, segments: bytes, body: bytes) -> int:
    """How long a page's packets last, by the first two bytes of each. `head` starts the stream, and names the codec."""
    sizes = np.frombuffer(segments, np.uint8)
    starts = np.append(0, np.cumsum(sizes, dtype=int)[sizes < 255])
    starts = starts[starts < len(body)]
    content = np.frombuffer(body, np.uint8)
    first = content[starts]
    if head[28:35] == b"\x01vorbis":  # encoders have two modes: short blocks, and long ones
        return int(np.where(first & 2, 1 << (head[56] >> 4), 1 << (head[56] & 15)).sum()) // 2
    if head[28:36] == b"OpusHead":  # RFC 6716, section 3.1
        frames = np.choose(first & 3, (1, 2, 2, content.take(starts + 1, mode="clip") & 63))
        return int(np.take(_OPUS_FRAMES, first >> 3) @ frames)
    return len(starts) << 16


def chunks_of(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Yield the name, start and length of each chunk's content in a WAV, RF64 or AIFF file. Other files have none."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head, at = file.read(36), 12
    for _ in range(_MOST_CHUNKS if head[:4] in (b"RIFF", b"RF64", b"BW64", b"RIFX", b"FORM") else 0):
        file.seek(at)
        header = file.read(9)
        header, at = (header[1:], at + 1) if header[:1] == b"\0" else (header[:8], at)  # not every writer pads
        length = int.from_bytes(header[4:], "big" if head[:4] in (b"RIFX", b"FORM") else "little")
        if header[:4] == b"data" and head[12:16] == b"ds64":
            length = int.from_bytes(head[28:36], "little")
        if at + 8 > size:
            return
        yield header[:4], at + 8, length
        at = min(at + 8 + length, size)


def wav_runs_on(file: BinaryIO) -> bool:
    """Say whether samples follow the stated end of a WAV file's data, as when its recorder stopped suddenly."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head, at = file.read(12), 12
    if (head[:4], head[8:]) != (b"RIFF", b"WAVE"):
        return False
    for _ in range(_MOST_CHUNKS):
        file.seek(at)
        header = file.read(8)
        length = int.from_bytes(header[4:], "little")
        end = at + 8 + length
        at = end + length % 2
        if at + 8 > size:
            return False
        if header[:4] == b"data":
            return not any(_is_chunk_or_tag(file, start, size) for start in (at, end))  # not every writer pads
    return False


def _is_chunk_or_tag(file: BinaryIO, start: int, size: int) -> bool:
    file.seek(start)
    header = file.read(8)
    fits = start + 8 + int.from_bytes(header[4:], "little") <= size
    named = header[:4].replace(b" ", b"").replace(b"_", b"").isalnum()
    return (named and fits) or header.startswith((b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 "))
