"""A lead sheet: what a MIDI file, its fellow transcriptions and the recording together say of the recording.

Times are seconds of the recording, and pitches are in its key. A `confidence` is the probability that the label is
right. A `quality` is that of this pair's alignment, averaged over the label, and 0 where the file is not aligned.
"""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

MELODY, BASS, ACCOMPANIMENT = ROLES = ("melody", "bass", "accompaniment")


class Span(NamedTuple):
    """A chord such as "Eb:min7/b3", a key such as "Eb:minor", or a section such as "B"."""

    start_s: float
    end_s: float
    label: str
    confidence: float
    quality: float = 0.0


class Beat(NamedTuple):
    """`beat` counts from 1 in its `measure`. The beats before the first downbeat are in measure 0."""

    time_s: float
    measure: int
    beat: int
    numerator: int
    denominator: int
    confidence: float
    quality: float = 0.0


class PartRole(NamedTuple):
    """What the pitched notes of one channel of one track do.

    `track` counts from 0, and the other two from 1, as in every stored sheet. A second port begins at channel 17.
    """

    track: int
    channel: int
    program: int
    name: str
    role: str
    confidence: float

    @property
    def part(self) -> int:
        """The number that the part's notes have in `Midi.notes`."""
        return 16 * self.track + (self.channel - 1) % 16


class SungSyllable(NamedTuple):
    """`starts` is the largest unit that begins with it: "syllable", "word", "line" or "paragraph"."""

    start_s: float
    end_s: float
    text: str
    starts: str
    confidence: float
    quality: float = 0.0


class MelodyNote(NamedTuple):
    """A note of the recording's lead melody. Its confidence is that of its pitch class, and of its start to 0.15 s."""

    start_s: float
    end_s: float
    pitch: int
    confidence: float
    quality: float = 0.0


class HeardNote(NamedTuple):
    """Where the file's note of index `source` sounds. One that the recording is shown to lack is not `played`."""

    source: int
    start_s: float
    end_s: float
    confidence: float
    played: bool


class LackingPart(NamedTuple):
    """A part of the file that the recording does not have. `track` counts from 0, and `channel` from 1 to 16."""

    track: int
    channel: int
    name: str
    drum: bool

    @property
    def part(self) -> int:
        """The number that the part's notes have in `Midi.notes`."""
        return 16 * self.track + self.channel - 1

    def described(self) -> str:
        """Name it as `matches.parts_unheard` would, with each number counted from 1."""
        return f"track {self.track + 1} channel {self.channel}: {self.name}".removesuffix(": ")


class LeadSheet(NamedTuple):
    """The labels of one pair, each list in order. `arrangements` is how many different transcriptions voted.

    `chroma` is the recording's, on the labels' frames from its start, as a byte for each of 12 pitch classes.
    A sheet that a store has from an earlier version may have none of the last four.
    """

    duration_s: float
    arrangements: int
    chords: list[Span]
    keys: list[Span]
    beats: list[Beat]
    sections: list[Span]
    parts: list[PartRole]
    lyrics: list[SungSyllable]
    melody: Sequence[MelodyNote] = ()
    notes: Sequence[HeardNote] = ()
    lacking: Sequence[LackingPart] = ()
    chroma: bytes = b""

    def played_parts(self) -> list[PartRole]:
        """List the `parts` that are not `lacking`."""
        lacking = {one.part for one in self.lacking if not one.drum}
        return [one for one in self.parts if one.part not in lacking]

    def with_every_note(self) -> "LeadSheet":
        """Take back in the notes and the parts that the recording lacks."""
        return self._replace(notes=[note._replace(played=True) for note in self.notes], lacking=[])

    def to_bytes(self) -> bytes:
        """Pack the sheet as one value for a table: compressed JSON, of about 80 KB for a song."""
        return zlib.compress(json.dumps(self, default=lambda chroma: b64encode(chroma).decode()).encode())

    @classmethod
    def from_bytes(cls, data: bytes) -> "LeadSheet":
        """Unpack what `to_bytes` wrote."""
        duration_s, arrangements, *lists = json.loads(zlib.decompress(data))
        kinds = (Span, Span, Beat, Span, PartRole, SungSyllable, MelodyNote, HeardNote, LackingPart)
        labels: list[Any] = [[kind(*row) for row in rows] for kind, rows in zip(kinds, lists, strict=False)]
        return cls(duration_s, arrangements, *labels, *map(b64decode, lists[len(kinds) :]))
