"""What the default search and the published one share: a block of recordings, cut into windows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.space import Hashed, HashSpace, Level
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import SearchSettings


class Place(NamedTuple):
    """In hashes: a window of a recording of `audio_count`, whose match ends on the MIDI file's `midi_end`."""

    hash_distance: float
    semitones: int
    midi_end: int
    audio_start: int
    audio_length: int
    audio_count: int


class Nearest(NamedTuple):
    """The numbers of the nearest recordings, nearest first, and for each field of `Place` an array of their values."""

    recording: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: Sequence["Nearest"]) -> "Nearest":
        """Put several results end to end."""
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in Place._fields}
        return cls(np.concatenate([part.recording for part in parts]), columns)

    def take(self, chosen: np.ndarray) -> "Nearest":
        """Keep the recordings at some positions."""
        return Nearest(self.recording[chosen], {name: values[chosen] for name, values in self.columns.items()})

    def places(self) -> dict[int, Place]:
        """Give each recording's place, by its number."""
        return {
            number: Place(**{name: values[n].item() for name, values in self.columns.items()})
            for n, number in enumerate(self.recording.tolist())
        }


class Index(ABC):
    """A block of recordings, ready to be searched. `owner` has the recording of each window."""

    def __init__(self, space: HashSpace, recordings: Sequence[Hashed]) -> None:
        self.space = space
        self.recordings = recordings
        self.windows = {level: space.windows(recordings, level) for level in list(Level)[: 1 + bool(space.coarse_step)]}
        fine = self.windows[Level.FINE]
        self.owner = fine.owner
        self.counts = np.array([len(recording.hashes) for recording in recordings])
        self.window_counts = np.bincount(self.owner)
        self.first_window = np.cumsum(self.window_counts) - self.window_counts

    @classmethod
    def plan(cls, space: HashSpace, settings: SearchSettings, recordings: int, windows: int) -> SearchPlan:
        """Decide how hard to look, in a store of so many recordings and windows."""
        return SearchPlan(int(settings.top_k))

    @staticmethod
    def window_estimate(space: HashSpace) -> tuple[int, int]:
        """Say how to count the windows that are searched: divide the hashes by the first number, less the second."""
        return space.window // 2, 1

    def search(self, midis: Sequence[Hashed], chances: Sequence[np.ndarray], plan: SearchPlan) -> Iterator[Nearest]:
        """Find the candidates of each of some MIDI files, given its `Searcher.chance`."""
        return (self.nearest(midi, chance, plan) for midi, chance in zip(midis, chances, strict=True))

    @abstractmethod
    def nearest(self, midi: Hashed, chance: np.ndarray, plan: SearchPlan) -> Nearest:
        """Find one MIDI file's candidates, nearest first. Of two that tie, the earlier comes first."""

    def best_of(self, chosen: np.ndarray, distance: np.ndarray, count: int) -> np.ndarray:
        """Find the best window of each of the `count` nearest recordings, as positions in the rising `chosen`."""
        owner = self.owner[chosen]
        if not len(owner):
            return chosen
        by_recording = np.minimum.reduceat(distance, np.append(0, np.flatnonzero(owner[1:] != owner[:-1]) + 1))
        furthest = np.partition(by_recording, count - 1)[count - 1] if len(by_recording) > count else np.inf
        near = np.flatnonzero(distance <= furthest)
        near = near[np.argsort(distance[near], kind="stable")]
        return near[np.sort(np.unique(owner[near], return_index=True)[1])[:count]]

    def found(self, window: np.ndarray, distance: np.ndarray, semitones: np.ndarray, midi_end: np.ndarray) -> Nearest:
        """Describe one window of each of some recordings."""
        fine = self.windows[Level.FINE]
        owner = self.owner[window]
        start = fine.starts[window] - fine.starts[self.first_window[owner]]
        columns = {"hash_distance": distance, "semitones": semitones, "midi_end": midi_end, "audio_start": start}
        return Nearest(owner, columns | {"audio_length": fine.lengths[window], "audio_count": self.counts[owner]})


def runs(first: np.ndarray, counts: np.ndarray, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """List so many windows from each `first` one on, and the position of the run that each belongs to."""
    group = np.repeat(np.arange(len(first)), counts)
    return first[group] + step * (np.arange(len(group)) - (np.cumsum(counts) - counts)[group]), group
