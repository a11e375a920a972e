"""The events of a Standard MIDI File, read as tolerantly as players read them.

Whatever had to be mended is named in `Sequence.repairs`.
"""

import re
import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.jit import kernel
from midimatch_spark.media.text import CODE_PAGES, encoding_of

META, SYSEX, ESCAPE = 0xFF, 0xF0, 0xF7
NOTE_OFF, NOTE_ON, KEY_PRESSURE, CONTROL, PROGRAM, PRESSURE, BEND = range(0x80, 0xF0, 0x10)
TRACK_NAME, END_OF_TRACK, TEMPO, TIME_SIGNATURE, KEY_SIGNATURE = 0x03, 0x2F, 0x51, 0x58, 0x59
TEXT, INSTRUMENT_NAME, LYRIC, MARKER, CUE = 0x01, 0x04, 0x05, 0x06, 0x07
DEVICE_NAME, PORT, SMPTE_OFFSET, SEQUENCER = 0x09, 0x21, 0x54, 0x7F
# The meta events that have one right size. 0 is a sequence number, and 0x20 a channel prefix.
META_SIZES = {0: 2, 0x20: 1, PORT: 1, TEMPO: 3, SMPTE_OFFSET: 5, TIME_SIGNATURE: 4, KEY_SIGNATURE: 2}

# For a meta event `a` is its type. `offset` and `size` place a meta or system-exclusive event's payload in the file.
EVENT = np.dtype(
    [("tick", "i8"), ("track", "i4"), ("status", "u1"), ("a", "u1"), ("b", "u1"), ("offset", "i4"), ("size", "i4")]
)
_END = b"\xff\x2f\x00"
_TRACK_REPAIRS = (
    *("track without an end", "track cut off", "data byte over 127", "stray bytes in a track"),
    *("delta time of over four bytes", "meta event of the wrong size"),
)
_SIZE_OF_META = np.array([META_SIZES.get(kind, -1) for kind in range(256)])
LARGEST_QUANTITY = 0x0FFFFFFF  # what four bytes hold
_UTF_16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_CONTROL_BYTES = bytes(range(9)) + bytes(range(14, 32))  # padding and debris, for which text would be taken for binary
_LANGUAGE = re.compile(rb"\$Lyrc:[^:]{0,99}:[^:]{0,9}:(\w\w)|\{@(\w+)\}")  # an XF header, or a tag among the lyrics
_DECLARED = {b"L1": "cp1252", b"LATIN": "cp1252", b"L2": "cp1250", b"CY": "cp1251", b"JP": "cp932", b"KR": "cp949"}
_DECLARED |= {b"GB": "gb18030", b"B5": "big5hkscs"}


@dataclass(frozen=True)
class Sequence:
    """Events track by track. With `fixed_tempo` (SMPTE division) a beat is half a second, whatever tempo is set.

    The words of a Yamaha XF chunk are one more track. `cut_at` has the last tick of each track that has no end.
    """

    data: bytes
    events: np.ndarray
    ticks_per_beat: float
    fixed_tempo: bool
    repairs: tuple[str, ...]
    cut_at: dict[int, int] = field(default_factory=dict)

    def payload(self, event: np.void) -> bytes:
        """Give the content of a meta or system-exclusive event."""
        return self.data[event["offset"] : event["offset"] + event["size"]]

    def text(self, event: np.void) -> str:
        """Give the text of a meta event. One that starts with a byte order mark is UTF-16, whatever the others are."""
        payload = self.payload(event)
        return payload.decode("utf-16" if payload[:2] in _UTF_16_MARKS else self.encoding, "ignore")

    @cached_property
    def encoding(self) -> str:
        """Find the one encoding of all of the file's names, remarks and lyrics."""
        metas = self.events[self.events["status"] == META]
        texts = metas[(metas["a"] >= TEXT) & (metas["a"] <= CUE)]
        pieces = []
        for kind, offset, size in texts[["a", "offset", "size"]].tolist():
            if (payload := self.data[offset : offset + size])[:2] not in _UTF_16_MARKS:
                pieces.append(payload if kind in (TEXT, LYRIC) else payload + b"\n")  # syllables join into words
        whole = b"".join(pieces).translate(None, _CONTROL_BYTES)
        language = _LANGUAGE.search(whole)
        declared = _DECLARED.get((language[1] or language[2]).upper()) if language else None
        return encoding_of(whole, [declared] if declared else CODE_PAGES)

    def metas(self, kind: int) -> np.ndarray:
        """List the meta events of one type, in order of time."""
        found = self.events[(self.events["status"] == META) & (self.events["a"] == kind)]
        return found[np.argsort(found["tick"], kind="stable")]


def describe_start(data: bytes) -> str:
    """Show the first bytes of a file as a person can read them in an error."""
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in data[:16])


def parse(data: bytes) -> Sequence:
    """Read the events of a file. Raises `UnusableFile` if no track can be found, or if the file is past a limit."""
    repairs: list[str] = []
    data = _unwrap(data, repairs)
    kind, declared_tracks, division = (int.from_bytes(data[at : at + 2]) for at in (8, 10, 12))
    spans = _track_spans(data, repairs)
    if not spans:
        raise UnusableFile("the MIDI file has a header but no tracks; it was probably cut off. Download it again.")
    if len(spans) != declared_tracks:
        repairs.append("wrong track count")
    events = np.zeros(min(len(data) // 2 + 1, limits.MIDI_EVENTS + 1), EVENT)
    faults, cut_at = np.zeros(len(_TRACK_REPAIRS), np.bool_), np.full(len(spans), -1)
    count = _read_tracks(np.frombuffer(data, np.uint8), np.array(spans), kind == 2, events, faults, cut_at)
    count += _add_xf_words(data, spans, events, count)
    if count > limits.MIDI_EVENTS:
        raise UnusableFile(f"more than the limit of {limits.MIDI_EVENTS:,} MIDI events")
    repairs += [name for name, found in zip(_TRACK_REPAIRS, faults, strict=True) if found]

    smpte = division >= 0x8000
    frames_per_second = {29: 29.97}.get(256 - (division >> 8), 256 - (division >> 8))
    ticks_per_beat = frames_per_second * (division & 0xFF) / 2 if smpte else division
    if not ticks_per_beat:
        repairs.append("time division of zero")
    cuts = {track: tick for track, tick in enumerate(cut_at.tolist()) if tick >= 0}
    return Sequence(data, events[:count], ticks_per_beat or 480, smpte, tuple(dict.fromkeys(repairs)), cuts)


def _add_xf_words(data: bytes, spans: list[tuple[int, int]], events: np.ndarray, count: int) -> int:
    """Put the words of an XF karaoke chunk after the first `count` events, unless those have as many. Says how many."""
    at = data.rfind(b"XFKM")
    if at < 0 or (data[at - 3 : at] != _END and any(start <= at < end for start, end in spans)):
        return 0
    span = np.array([(at + 8, min(at + 8 + int.from_bytes(data[at + 4 : at + 8]), len(data)))])
    room, faults = events[count:], np.zeros(len(_TRACK_REPAIRS), np.bool_)
    words = room[: _read_tracks(np.frombuffer(data, np.uint8), span, False, room, faults, np.full(1, -1))]
    words = words[(words["status"] == META) & np.isin(words["a"], (LYRIC, CUE))]
    known = (events["status"][:count] == META) & (events["a"][:count] == LYRIC)
    if np.count_nonzero(words["a"] == LYRIC) <= np.count_nonzero(known):
        return 0
    words["track"] = len(spans)
    room[: len(words)] = words
    return len(words)


def _unwrap(data: bytes, repairs: list[str]) -> bytes:
    """The bytes from the header chunk on."""
    if not data:
        raise UnusableFile("the file is empty. Download it again or remove it.")
    if data[:2] == b"\x1f\x8b":
        try:
            data = zlib.decompressobj(wbits=31).decompress(data, limits.MIDI_BYTES + 1)
        except zlib.error:
            raise UnusableFile("a damaged gzip file. Download it again or remove it.") from None
        repairs.append("gzip")
    if len(data) > limits.MIDI_BYTES:
        raise UnusableFile(f"larger than the limit of {limits.MIDI_BYTES >> 20} MB for a MIDI file")
    start = data.find(b"MThd\0\0\0\6")
    if start < 0:
        start = data.find(b"MThd")
    if start < 0:
        raise UnusableFile(
            f'not a MIDI file (it starts with "{describe_start(data)}"). Download it again or remove it.'
        )
    if start:
        repairs.append("RIFF wrapper" if data[:4] == b"RIFF" else "bytes before the header")
    second = data.find(b"MThd\0\0\0\6", start + 14)
    if second >= 0 and data.find(b"MTrk", start, second) >= 0:
        repairs.append("second file appended")
        return data[start:second]
    return data[start:]


def _track_spans(data: bytes, repairs: list[str]) -> list[tuple[int, int]]:
    """Where each track's events lie. The markers are trusted before the lengths."""
    spans: list[tuple[int, int]] = []
    marker = data.find(b"MTrk", 12)
    if marker > 14:
        repairs.append("bytes between chunks")
    while 0 <= marker <= len(data) - 8 and len(spans) < 0xFFFF:
        start = marker + 8
        end = start + int.from_bytes(data[marker + 4 : start])
        closed = data[end - 3 : end] == _END
        marker = data.find(b"MTrk", start)
        # A title may hold the letters "MTrk". A real marker follows the end of a track.
        if closed and 0 <= marker < end and data.find(_END, start, marker) < 0:
            marker = data.find(b"MTrk", end)
        limit = marker if marker >= 0 else len(data)
        if end > limit or end == start < limit or (not closed and data.find(_END, end - 2, limit) >= 0):
            repairs.append("wrong track length")
            end = limit
        elif end < limit:
            repairs.append("bytes between chunks" if marker >= 0 else "bytes after the last track")
        spans.append((start, end))
    return spans


@kernel
def _quantity(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """A variable-length number and the position after it, which is past `end` if it is cut off."""
    value = 0
    for position in range(at, end):
        value = min((value << 7) | (data[position] & 0x7F), LARGEST_QUANTITY + 1)
        if data[position] < 0x80:
            return value, position + 1
    return value, end + 1


@kernel
def _read_tracks(
    data: np.ndarray, spans: np.ndarray, in_turn: bool, events: np.ndarray, faults: np.ndarray, cut_at: np.ndarray
) -> int:
    count = tick = 0
    for track in range(len(spans)):
        at, end = spans[track]
        tick = tick if in_turn else 0
        running, ended = 0, False
        while at < end and count < len(events):
            delta_at = at
            delta, at = _quantity(data, at, end)
            # A larger delta is a small negative number that its writer did not expect.
            if at <= end and delta <= LARGEST_QUANTITY:
                tick += delta
            if at >= end:
                faults[1] = True
                break
            faults[4] |= at - delta_at > 4
            status = running
            if data[at] >= 0x80:
                status = int(data[at])
                at += 1
            a = b = offset = size = 0
            if status in (META, SYSEX, ESCAPE):
                if status == META and at < end:
                    a = data[at]
                    at += 1
                    if a == END_OF_TRACK:
                        ended = True
                        break
                size, offset = _quantity(data, at, end)
                at = offset + size
                faults[5] |= status == META and at <= end and _SIZE_OF_META[a] not in (-1, size)
            elif status == 0 or status > SYSEX:
                faults[3] = True
                at += 2 if status == 0xF2 else 1 if status in (0, 0xF1, 0xF3) else 0
                continue
            else:
                running = status
                width = 1 if PROGRAM <= status < BEND else 2
                at += width
                if at <= end:
                    a, b = data[at - width], data[at - 1] if width == 2 else 0
                    faults[2] |= max(a, b) > 127
                    a, b = min(a, 127), min(b, 127)
            if at > end:
                faults[1] = True
                break
            event = events[count]
            event["tick"], event["track"], event["status"], event["a"], event["b"] = tick, track, status, a, b
            event["offset"], event["size"] = offset, size
            count += 1
        if not ended:
            faults[0], cut_at[track] = True, tick
    return count


def write(tracks: list[list[tuple[int, bytes]]], ticks_per_beat: int) -> bytes:
    """Write a type 1 file. Each track is a list of (tick, message); messages of one tick keep their order."""
    chunks = [b"MThd" + (6).to_bytes(4) + (1).to_bytes(2) + len(tracks).to_bytes(2) + ticks_per_beat.to_bytes(2)]
    for track in tracks:
        body, now = bytearray(), 0
        for tick, message in sorted(track, key=lambda event: event[0]):
            body += quantity(tick - now) + message
            now = tick
        body += b"\0" + _END
        chunks.append(b"MTrk" + len(body).to_bytes(4) + bytes(body))
    return b"".join(chunks)


def quantity(number: int) -> bytes:
    """Write a variable-length number: seven bits a byte, with the top bit set on all but the last."""
    shifts = range(7 * (max(number.bit_length() - 1, 0) // 7), -1, -7)
    return bytes((number >> shift) & 0x7F | (0x80 if shift else 0) for shift in shifts)


def meta(kind: int, payload: bytes) -> bytes:
    """Write a meta event, as `write` takes it."""
    return bytes([META, kind]) + quantity(len(payload)) + payload
