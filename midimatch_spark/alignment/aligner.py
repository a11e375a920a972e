"""What an aligner gives, whichever one it is."""

from dataclasses import dataclass, field, replace

import numpy as np

from midimatch_spark.alignment.quality import RatedStretch, without_poor
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.media.arrays import pack_arrays, unpack_arrays


@dataclass(frozen=True)
class Alignment:
    """`semitones` is what to add to the MIDI file's pitches to reach the recording's key.

    `midi_s` and `audio_s` are times that correspond, sorted by `audio_s`. `midi_s` jumps where the players repeat or
    skip, and `segments` holds the same times split at those jumps, one for each passage.
    `stretches` rates the passages a few seconds at a time, as (`audio_start_s`, `audio_end_s`, `quality`), from 0 to 1.
    `octaves` is how many octaves each part sounds above its pitches plus `semitones`, where that is not 0.
    """

    confidence: float
    accepted: bool
    semitones: int
    segments: list[Segment] = field(repr=False)
    stretches: list[RatedStretch] = field(default_factory=list, repr=False)
    octaves: dict[int, int] = field(default_factory=dict, repr=False)

    @property
    def midi_s(self) -> np.ndarray:
        """Give the MIDI file's time at each point of the path, in seconds."""
        return np.concatenate([segment.midi_s for segment in self.segments])

    @property
    def audio_s(self) -> np.ndarray:
        """Give the recording's time at each point of the path, in seconds."""
        return np.concatenate([segment.audio_s for segment in self.segments])

    def quality_at(self, audio_s: np.ndarray) -> np.ndarray:
        """Give the quality of the stretch that each time of the recording is in or follows, or 1 if none was rated."""
        if not self.stretches:
            return np.ones(len(audio_s))
        starts_s, _, qualities = np.array(self.stretches).T
        return qualities[(np.searchsorted(starts_s, audio_s, side="right") - 1).clip(0)]

    def passage_at(self, audio_s: np.ndarray) -> np.ndarray:
        """Give the index of the segment that each time of the recording is in or follows."""
        return np.searchsorted([segment.audio_s[0] for segment in self.segments[1:]], audio_s, side="right")

    def moved(self, notes: np.ndarray) -> np.ndarray:
        """Put some of the MIDI file's notes into the recording's key and octave."""
        semitones = np.full(len(notes), self.semitones)
        for part, octaves in self.octaves.items():
            semitones[notes["part"] == part] += 12 * octaves
        return transposed(notes, semitones)

    def at_least(self, quality: float) -> "Alignment":
        """Cut the stretches of a lower quality out of the path, which may leave no segment."""
        return replace(self, segments=without_poor(self.segments, self.stretches, quality))

    def shifted(self, by_s: float) -> "Alignment":
        """Move the alignment `by_s` seconds later in the recording."""
        return replace(
            self,
            segments=[Segment(midi_s, audio_s + by_s) for midi_s, audio_s in self.segments],
            stretches=[RatedStretch(start_s + by_s, end_s + by_s, good) for start_s, end_s, good in self.stretches],
        )

    def to_bytes(self) -> bytes:
        """Pack the alignment as one value for a table."""
        return pack_arrays(
            np.array([self.confidence, self.accepted, self.semitones], np.float64),
            np.array(self.stretches, np.float64),
            np.array(list(self.octaves.items()), np.int64),
            *(np.array(segment, np.float64) for segment in self.segments),
        )

    @staticmethod
    def from_bytes(data: bytes) -> "Alignment":
        """Unpack what `to_bytes` wrote."""
        (confidence, accepted, semitones), stretches, octaves, *segments = unpack_arrays(data)
        return Alignment(
            float(confidence),
            bool(accepted),
            int(semitones),
            [Segment(*times_s) for times_s in segments],
            [RatedStretch(*row) for row in stretches.tolist()],
            dict(octaves.tolist()),
        )


def transposed(notes: np.ndarray, semitones: int | np.ndarray) -> np.ndarray:
    """Move all notes but the drums by `semitones`. One that is pushed off the keyboard comes back by octaves."""
    notes = notes.copy()
    pitch = notes["pitch"] + semitones * ~notes["drum"]
    notes["pitch"] = np.where(pitch < 0, pitch % 12, np.where(pitch > 127, 116 + (pitch - 116) % 12, pitch))
    return notes
