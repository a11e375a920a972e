"""What is quickly known of each part of a MIDI file, for the rules that tell whether its keys are pitches."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from midimatch_spark.media import smf

_LONGEST_NAME = 80  # characters
_MOST_PARTS = 1024  # an orchestral template has a few hundred


@dataclass(frozen=True)
class Part:
    """The pitched notes of one channel of one track. `counts` has how many there are of each of the 128 pitches.

    `names` are the track's name and its instrument's, as far as it has them.
    """

    number: int
    names: list[str]
    counts: np.ndarray
    all_notes: np.ndarray

    @property
    def track(self) -> int:
        """Give the number of its track, from 0."""
        return self.number // 16

    @cached_property
    def rows(self) -> np.ndarray:
        """List where its notes are in `all_notes`."""
        return np.flatnonzero((self.all_notes["part"] == self.number) & ~self.all_notes["drum"])

    @cached_property
    def notes(self) -> np.ndarray:
        """List its notes, in order of time."""
        return self.all_notes.take(self.rows)

    @cached_property
    def pitches(self) -> list[int]:
        """List the pitches that it uses, rising."""
        return self.counts.nonzero()[0].tolist()

    @cached_property
    def shares(self) -> list[float]:
        """List the share of its notes that each of the 128 pitches has."""
        return (self.counts / self.counts.sum()).tolist()


def pitched_parts(notes: np.ndarray, names: dict[int, list[str]]) -> list[Part]:
    """List the parts that have notes other than drums. `names` are those of `track_names`."""
    is_pitched = ~notes["drum"]
    number, pitch = notes["part"][is_pitched], notes["pitch"][is_pitched]
    has_notes = np.bincount(number) > 0
    place = np.minimum(np.cumsum(has_notes) - 1, _MOST_PARTS)
    numbers = np.flatnonzero(has_notes)[:_MOST_PARTS].tolist()
    counts = np.bincount(128 * place[number] + pitch, minlength=128 * (len(numbers) + 1)).reshape(-1, 128)
    return [Part(part, names.get(part // 16, []), counts[n], notes) for n, part in enumerate(numbers)]


def track_names(sequence: smf.Sequence) -> dict[int, list[str]]:
    """Give each track's first name and first instrument name, if it has either."""
    events = sequence.events
    metas = events.take(np.flatnonzero(events["status"] == smf.META))
    names = defaultdict[int, list[str]](list)
    for kind in (smf.TRACK_NAME, smf.INSTRUMENT_NAME):
        found = metas[metas["a"] == kind][::-1]  # so the first of a track counts
        places = zip(found["offset"].tolist(), found["size"].tolist(), range(len(found)), strict=True)
        for track, (offset, size, n) in dict(zip(found["track"].tolist(), places, strict=True)).items():
            payload = sequence.data[offset : offset + size]
            name = payload.decode() if payload.isascii() else sequence.text(found[n])  # finding an encoding is slow
            if name := name[:_LONGEST_NAME].strip(" \0\t\r\n"):
                names[track].append(name)
    return dict(names)
