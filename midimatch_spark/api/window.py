"""One stretch of an exported recording, which reads its labels and its sound when it is asked for them."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import repack_fields

from midimatch_spark.errors import InputError
from midimatch_spark.export.readers import exported_notes
from midimatch_spark.export.spans import Span
from midimatch_spark.export.target_files import SHEET_LABELS, read_targets
from midimatch_spark.export.targets import Frames, chroma_on, held_notes, targets_on
from midimatch_spark.media.excerpts import read_excerpt, version_of

_CACHED_PAIRS = 256  # of about 0.3 MB each


class Source(NamedTuple):
    """What all windows of one pair know of it. `noted` is the time that has notes."""

    targets: Path
    noted: tuple[Span, ...]
    duration_s: float


class Window(NamedTuple):
    """A stretch of one pair, in the recording's seconds. `file` has its labels, and `audio` its sound, if known.

    After its first `own_s` seconds, another window has the time or none has the labels. Its weights are 0 there.
    """

    audio_id: str
    midi_id: str
    song_id: str
    split: str
    file: Path
    audio: Path | None
    start_s: float
    length_s: float
    own_s: float
    source: Source

    def notes(self, *, confidence: bool = False) -> np.ndarray:
        """Read the pitched notes that sound in it: `start_s` and `end_s` within the window, `pitch` and `program`.

        With `confidence` they have that field too, which is NaN where it is not known.
        """
        notes = self._all_notes()
        notes = notes[(notes["end_s"] > self.start_s) & (notes["start_s"] < self.start_s + self.length_s)]
        for name in ("start_s", "end_s"):
            notes[name] = (notes[name] - self.start_s).clip(0, self.length_s)
        return notes if confidence else repack_fields(notes[["start_s", "end_s", "pitch", "program"]])

    def piano_roll(self, frames_per_s: float = 50) -> np.ndarray:
        """Give frames by 128 pitches, true where a note sounds. The shortest note fills one frame."""
        return held_notes(self._frames(frames_per_s), self._all_notes()) >= 0

    def targets(self, frames_per_s: float = 50, *, vocabulary: str | Sequence[str] = "majmin") -> dict[str, np.ndarray]:
        """Give `notes`, `onsets`, `beats`, `downbeats`, `chords`, `keys` and `melody`, with a row for each frame.

        Each has a `NAME_weight` of its own shape: its confidence, and 0 where nothing is known. Chords are indices
        into `vocabulary`, which is a name that `midimatch_spark.vocabulary` knows, or a list of chords.
        """
        arrays = self._arrays(SHEET_LABELS) | {"notes": self._all_notes()}
        own = self.start_s, self.start_s + self.own_s
        return targets_on(self._frames(frames_per_s), arrays, self.source.noted, own, vocabulary)

    def chroma(self, frames_per_s: float = 50) -> np.ndarray:
        """Give frames by 12 pitch classes from C, each from 0 to 1, whether the recording is audio or an analysis."""
        chroma = self._arrays(("chroma",))["chroma"]
        if not len(chroma):
            raise InputError(f"{self.source.targets}: has no chroma. Export again, once its recording can be read.")
        return chroma_on(self._frames(frames_per_s), chroma)

    def samples(self, rate: int = 22050) -> np.ndarray:
        """Read its sound, as mono floats."""
        if self.audio is None:
            raise InputError(
                f"{self.file}: its sound is not at hand. Pass `store` to `windows`, or export in MusicNet's layout. "
                "An analysis has none."
            )
        return read_excerpt(self.audio, self.start_s, self.length_s, rate, self.source.duration_s)

    def _frames(self, per_s: float) -> Frames:
        return Frames.over(self.start_s, self.length_s, per_s)

    def _all_notes(self) -> np.ndarray:
        return _notes(self.file, self.source.targets, version_of(self.file), version_of(self.source.targets))

    def _arrays(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        return _arrays(self.source.targets, names, version_of(self.source.targets))


@lru_cache(maxsize=_CACHED_PAIRS)
def _notes(file: Path, targets: Path, *versions: int) -> np.ndarray:
    return exported_notes(file, targets)


@lru_cache(maxsize=2 * _CACHED_PAIRS)
def _arrays(file: Path, names: tuple[str, ...], version: int) -> dict[str, np.ndarray]:
    return read_targets(file, names)
