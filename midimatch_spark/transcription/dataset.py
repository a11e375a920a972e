"""Windows of labelled audio, from an export in MusicNet's layout or from MusicNet itself."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch

from midimatch_spark.errors import InputError
from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.media.text import read_table


class Labelled:
    """A recording's file and length, and its labels as rows of first sample, end sample and pitch."""

    def __init__(self, audio: Path, labels: Path) -> None:
        try:
            info = soundfile.info(audio)
        except soundfile.SoundFileError:
            raise InputError(f"{audio}: missing, or not a WAV file. {labels} needs it.") from None
        if info.samplerate != LABEL_RATE:
            raise InputError(f"{audio}: its rate is {info.samplerate} Hz, and MusicNet's labels count at {LABEL_RATE}")
        self.audio, self.length = audio, info.frames
        rows = read_table(labels, ("start_time", "end_time", "note"))
        try:
            self.labels = np.array([[float(cell) for cell in row.values()] for row in rows]).reshape(-1, 3)
        except ValueError as error:
            raise InputError(f"{labels}: start_time, end_time and note must be plain numbers ({error})") from None
        if (self.labels != np.rint(self.labels)).any() or not (
            (self.labels[:, 2] >= 0) & (self.labels[:, 2] < 128)
        ).all():
            raise InputError(f"{labels}: times must be whole numbers of samples, and notes from 0 to 127")
        self.labels = self.labels.astype(np.int64)
        listed = labels.parent.parent / "left_out" / labels.name
        gaps = read_table(listed, ("side", "start_s", "end_s")) if listed.exists() else []
        self._gaps = [(float(gap["start_s"]), float(gap["end_s"])) for gap in gaps if gap["side"] == "audio"]

    def known(self, samples: np.ndarray) -> np.ndarray:
        """Tell which of these samples lie outside the stretches that were left unlabelled."""
        outside = np.ones(len(samples), bool)
        for start_s, end_s in self._gaps:
            outside &= (samples < start_s * LABEL_RATE) | (samples > end_s * LABEL_RATE)
        return outside

    def sounding(self, samples: np.ndarray) -> np.ndarray:
        """Flag the pitches that sound at some rising sample numbers: a row of 128 for each."""
        flags = np.zeros((len(samples), 128), bool)
        first, last = np.searchsorted(samples, self.labels[:, :2].T)
        for n in np.flatnonzero(last > first):
            flags[first[n] : last[n], self.labels[n, 2]] = True
        return flags

    def window(self, centre: int, size: int) -> np.ndarray:
        """Read `size` mono samples around sample `centre`, with silence beyond the file's ends."""
        start = centre - size // 2
        samples = soundfile.read(self.audio, size + min(start, 0), max(start, 0), dtype="float32", always_2d=True)[0]
        return np.pad(samples.mean(axis=1), (max(-start, 0), size - max(-start, 0) - len(samples)))


def labelled_recordings(folder: str | Path, split: str = "train") -> list[Labelled]:
    """Open a recording for each `SPLIT_labels/ID.csv` of a folder in MusicNet's layout."""
    files = sorted(Path(folder, f"{split}_labels").glob("[!.]*.csv"))
    if not files:
        raise InputError(f"{folder}: has no {split}_labels/*.csv. `midimatch export --format musicnet` writes them.")
    return [Labelled(Path(folder, f"{split}_data", file.stem + ".wav"), file) for file in files]


class NoteWindows(torch.utils.data.Dataset):
    """Item `n` is `window` samples at 44,100 Hz, and 128 zeros and ones for the notes that sound at their centre.

    `data` is a folder with `SPLIT_data/ID.wav` and `SPLIT_labels/ID.csv`. Only the window is read from the disk.

    >>> samples, notes = NoteWindows("musicnet", split="test")[0]
    """

    def __init__(
        self, data: str | Path | Sequence[Labelled], *, split: str = "train", window: int = 16384, hop: int = 512
    ) -> None:
        self._recordings = labelled_recordings(data, split) if isinstance(data, str | Path) else data
        self._window, self._hop = window, hop
        grids = (np.arange(0, recording.length, hop) for recording in self._recordings)
        self._steps = [
            np.flatnonzero(one.known(grid)).astype(np.int32) for one, grid in zip(self._recordings, grids, strict=True)
        ]
        self._starts = np.cumsum([0, *map(len, self._steps)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        index = range(len(self))[index]
        number = int(np.searchsorted(self._starts, index, side="right")) - 1
        recording = self._recordings[number]
        centre = int(self._steps[number][index - self._starts[number]]) * self._hop
        notes = recording.sounding(np.array([centre]))[0].astype(np.float32)
        return torch.from_numpy(recording.window(centre, self._window)), torch.from_numpy(notes)
