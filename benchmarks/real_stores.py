"""The real recordings of one kind with their transcriptions and the strangers, and which of their pairs are right."""

from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import KEYS, Matching, song_of, sources, strangers, truth_of

from midimatch_spark.media.midi import Midi, load_midi, read_midi
from midimatch_spark.reranking.judge import METHOD as JUDGE
from midimatch_spark.searching.plan import METHOD as SEARCH
from midimatch_spark.training.songs import related_songs

HERE = Path(__file__).parent


class Labels:
    """A pair is right if it is `listed`. It counts neither way if its titles are alike, if `related.csv` has it, if
    either title says that it is a medley, or if the MIDI file has no known title.

    A MIDI file is named by its path, or as a stranger.
    """

    def __init__(self, data: Path, kind: str, half: str) -> None:
        self.sources = sources(data, kind)
        self.truth = truth_of(data, kind, half)
        known = self.truth[self.truth.audio.isin(self.sources)].drop_duplicates(KEYS)
        self.listed = known[known.kind != "same-title"].reset_index(drop=True)
        self._known = set(zip(known.midi, known.audio, strict=True))
        self._titles = {midi: self.sources[audio].title for midi, audio in self._known}
        self._untitled = set(self.truth.midi) - self._titles.keys()
        related = pd.read_csv(HERE / "related.csv", comment="#")
        self._related = set(zip(related.stranger, related.recording, strict=True))

    def name_of(self, audio: str) -> str:
        return " - ".join(self.sources[audio][:2])

    def is_right(self, pairs: pd.DataFrame) -> np.ndarray:
        return pd.MultiIndex.from_frame(pairs[KEYS]).isin(pd.MultiIndex.from_frame(self.listed[KEYS]))

    def is_wrong(self, pairs: pd.DataFrame) -> np.ndarray:
        mine = pd.factorize(pairs.midi.map(lambda name: self._titles.get(name, song_of(name).rpartition("/")[2])))
        theirs = pd.factorize(pairs.audio.map(lambda name: self.sources[name].title))
        alike = related_songs(*([title.replace("/", " ") for title in side[1]] for side in (mine, theirs)))
        is_excused = [
            (midi, audio) in self._known
            or midi in self._untitled
            or (song_of(midi), self.sources[audio].title) in self._related
            or "medley" in f"{midi} {self.sources[audio].title}".lower()
            for midi, audio in pairs[KEYS].to_numpy()
        ]
        return ~alike[mine[0], theirs[0]] & ~np.array(is_excused, bool)


class RealStore:
    """The hashes and the verdicts are kept in the cache of `matching`."""

    def __init__(self, matching: Matching, data: Path, kind: str, half: str = "test") -> None:
        self.matching = matching
        self.labels = Labels(data, kind, half)
        self._name = f"{kind}-{half}"
        self._strangers = strangers(data)
        self.read = cache(self._read)
        self.recordings = matching.kept(
            kind, lambda: {name: matching.hash_recording(one.read()) for name, one in self.labels.sources.items()}
        )
        files = {path: Path(path).read_bytes() for path in self.labels.truth.midi}
        self.midis = matching.kept(self._name, lambda: matching.hash_files(files))
        self.strangers = matching.kept("strangers", lambda: matching.hash_files(self._strangers))
        self.plan = matching.plan(list(self.recordings.values()))
        self.size = matching.size_of(self.recordings.values())

    def _read(self, name: str) -> Midi:
        return read_midi(self._strangers[name]) if name in self._strangers else load_midi(name)

    def matched(self, midis: dict, read) -> pd.DataFrame:
        """The verdicts of some hashed MIDI files in this store."""
        pairs = self.matching.pairs(midis, read, self.recordings, self.plan)
        return self.matching.with_kin_tried(pairs, midis, read, self.recordings)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        return self.matching.kept(f"{self._name}-pairs-{SEARCH}-{JUDGE}", lambda: self.matched(self.midis, self.read))

    @cached_property
    def strangers_pairs(self) -> pd.DataFrame:
        name = f"{self._name}-strangers-{SEARCH}-{JUDGE}"
        return self.matching.kept(name, lambda: self.matched(self.strangers, self.read))
