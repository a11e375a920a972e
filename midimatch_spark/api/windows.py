"""Cut an export into windows of one length, each wholly within labelled time."""

import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from midimatch_spark.api.stores import OpenStore, PathLike
from midimatch_spark.errors import InputError
from midimatch_spark.export.manifest import ROWS, read_spans
from midimatch_spark.export.readers import exported_notes, unheard_spans
from midimatch_spark.export.spans import Span, without
from midimatch_spark.export.splits import SIDES
from midimatch_spark.media.audio import load_audio, resample
from midimatch_spark.media.text import read_table
from midimatch_spark.store.paths import first_present

_NAMES = ("audio_id", "midi_id", "song_id", "split")
_ROUNDING_S = 1e-6


class Window(NamedTuple):
    """A stretch of one pair, in the recording's seconds. `file` has its labels, and `audio` its sound, if known."""

    audio_id: str
    midi_id: str
    song_id: str
    split: str
    file: Path
    audio: Path | None
    start_s: float
    length_s: float

    def notes(self) -> np.ndarray:
        """Read the pitched notes that sound in it: `start_s` and `end_s` within the window, `pitch` and `program`."""
        notes = _notes(self.file, _version(self.file))
        notes = notes[(notes["end_s"] > self.start_s) & (notes["start_s"] < self.start_s + self.length_s)]
        for name in ("start_s", "end_s"):
            notes[name] = (notes[name] - self.start_s).clip(0, self.length_s)
        return notes

    def piano_roll(self, frames_per_s: float = 50) -> np.ndarray:
        """Give frames by 128 pitches, true where a note sounds. The shortest note fills one frame."""
        roll = np.zeros((round(self.length_s * frames_per_s), 128), bool)
        for start_s, end_s, pitch, _ in self.notes().tolist():
            first = round(start_s * frames_per_s)
            roll[first : max(round(end_s * frames_per_s), first + 1), pitch] = True
        return roll

    def samples(self, rate: int = 22050) -> np.ndarray:
        """Read its sound, as mono floats."""
        if self.audio is None:
            raise InputError(
                f"{self.file}: its sound is not at hand. Pass `store` to `windows`, or export in MusicNet's layout. "
                "An analysis has none."
            )
        count = round(self.length_s * rate)
        if self.file.suffix == ".csv" and self.audio.is_file():  # the export's own WAV file, which can be read in part
            with soundfile.SoundFile(self.audio) as sound:
                sound.seek(min(round(self.start_s * sound.samplerate), sound.frames))
                samples = resample(
                    sound.read(round(self.length_s * sound.samplerate), "float32"), sound.samplerate, rate
                )
        else:
            samples = _samples(self.audio, rate, _version(self.audio))[round(self.start_s * rate) :]
        return np.pad(samples[:count], (0, max(count - len(samples), 0)))


def windows(
    export: PathLike,
    length_s: float = 10.0,
    *,
    hop_s: float | None = None,
    split: str | None = None,
    store: OpenStore | PathLike | None = None,
) -> list[Window]:
    """Cut the labelled time of a local export into windows, one every `hop_s`, or else end to end.

    `split` keeps one side. `store` says where the recordings are, for a layout that does not hold them.

    >>> batch = np.stack([window.piano_roll() for window in windows("dataset", 5, split="train")[:8]])
    """
    folder, hop_s = Path(export).absolute(), length_s if hop_s is None else hop_s
    if not (0 < length_s < inf and 0 < hop_s < inf):
        raise InputError(f"a window's length and hop must be above 0 s, and are {length_s:g} and {hop_s:g}")
    if split not in (None, *SIDES):
        raise InputError(f"{split!r} is not a split. The choices are {', '.join(SIDES)}.")
    if not (folder / ROWS).is_file():
        raise InputError(f"{export}: has no {ROWS}. `midimatch export` writes one.")
    recordings, found = _recordings(store), []
    for row in read_table(folder / ROWS, (*_NAMES, "file", "labelled")):
        if split not in (None, row["split"]):
            continue
        try:
            spans = without(read_spans(row["labelled"]), unheard_spans(folder, row["file"]))
        except ValueError:
            raise InputError(f"{folder / ROWS}: the labelled seconds of {row['file']} cannot be read") from None
        file, audio = folder / row["file"], recordings.get(row["audio_id"])
        if file.suffix == ".csv":
            audio = folder / file.parent.name.replace("_labels", "_data") / f"{file.stem}.wav"
        ids = row["audio_id"], row["midi_id"], row["song_id"], row["split"]
        found += [Window(*ids, file, audio, start_s, length_s) for start_s in _starts(spans, length_s, hop_s)]
    return found


def _recordings(store: OpenStore | PathLike | None) -> dict[str, Path]:
    if store is None:
        return {}
    rows = (store if isinstance(store, OpenStore) else OpenStore(store)).table(
        "recordings", ["audio_id", "kind", "paths"]
    )
    return {row["audio_id"]: Path(first_present(row["paths"])) for row in rows.to_pylist() if row["kind"] == "audio"}


def _starts(spans: Sequence[Span], length_s: float, hop_s: float) -> Iterator[float]:
    for start_s, end_s in spans:
        count = int((end_s - start_s - length_s + _ROUNDING_S) // hop_s) + 1
        yield from (round(start_s + n * hop_s, 6) for n in range(count))


def _version(file: Path) -> int:
    """So that a file which is exported again is read again."""
    return os.stat(file).st_mtime_ns if file.exists() else 0


@lru_cache(maxsize=256)
def _notes(file: Path, version: int) -> np.ndarray:
    return exported_notes(file)


@lru_cache(maxsize=4)
def _samples(file: Path, rate: int, version: int) -> np.ndarray:
    return load_audio(file, rate=rate)
