"""The research data, hashed and matched in one process, by the same search and judge as `match`.

The scripts on real records import this. Hashes are kept in a folder, so that a second run goes straight to matching.
"""

import csv
import hashlib
import pickle
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

import midimatch_spark as mm
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis, checked, textures_of
from midimatch_spark.media.audio import read_audio
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.media.recordings import Recording
from midimatch_spark.reranking.judge import verdict_if_promising
from midimatch_spark.searching.plan import SearchPlan, Tier
from midimatch_spark.songs.sketches import sketch_of
from midimatch_spark.stages import kin, ranking
from midimatch_spark.store import schemas

KEYS = ["midi", "audio"]
MILLION = 1_000_000
SETS = {"records": ("records",), "analyses": ("msd", "analyses")}
OF_THE_JUDGE = ("odds.", "glance.")
OWN_RECORD = ("clip", "full", "features", "named", "published")


class Source(NamedTuple):
    """A recording that has not been read yet."""

    artist: str
    title: str
    read: Callable[[], Recording]


def analysis_of(track) -> Analysis:
    """From a row of a `tracks.parquet`."""
    attacks = track.segments_loudness_start, track.segments_loudness_max_time, track.segments_confidence
    arrays = track.segments_start, np.stack(track.segments_pitches), track.segments_loudness_max, track.beats_start
    return checked(Analysis(*arrays, track.duration, textures=textures_of(np.stack(track.segments_timbre), *attacks)))


def sources(data: Path, kind: str) -> dict[str, Source]:
    """The recordings of both halves of the data, by the stems of their names."""
    found = {}
    for half in sorted(half for name in SETS[kind] for half in (data / name / "train", data / name / "test")):
        if kind == "records":
            for row in pd.read_csv(half / "titles.csv").fillna("").itertuples():
                found[Path(row.audio).stem] = Source(row.artist, row.title, partial(read_audio, str(half / row.audio)))
        else:
            for row in pd.read_parquet(half / "tracks.parquet").query("duration > 3").itertuples():
                found[row.track_id] = Source(row.artist_name, row.title, partial(analysis_of, row))
    return found


def truth_of(data: Path, kind: str, half: str) -> pd.DataFrame:
    """Columns `midi` (a path), `audio` (a stem, or empty) and `kind`."""
    rows = []
    for folder in (data / name / half for name in SETS[kind]):
        with open(folder / "truth.csv") as file:
            rows += [(str(folder / row["midi"]), Path(row["audio"]).stem, row["kind"]) for row in csv.DictReader(file)]
    return pd.DataFrame(rows, columns=["midi", "audio", "kind"])


def strangers(data: Path) -> dict[str, bytes]:
    """By `Artist/Title.N.mid`."""
    with tarfile.open(data / "records/test/strangers.tar.xz") as archive:
        return {one.name.partition("/")[2]: archive.extractfile(one).read() for one in archive if one.isfile()}


def song_of(stranger: str) -> str:
    return re.sub(r"(\.\d+)?\.mid$", "", stranger)


class Matching:
    """One hasher's search and judge."""

    def __init__(self, hasher: str, cache: Path) -> None:
        self.file, self._cache = mm.load_hasher(hasher), cache
        self.searcher, self.acceptance = self.file.searcher(), self.file.acceptance(mm.Settings().rerank)
        of_hashes = sorted(item for item in self.file.weights.arrays.items() if not item[0].startswith(OF_THE_JUDGE))
        self._name = hashlib.md5(b"".join(array.tobytes() for _, array in of_hashes)).hexdigest()[:8]
        self._sketches, self._kinships = {}, {}

    def kept(self, name: str, make: Callable[[], dict]) -> dict:
        """What `make` gives, or gave before with the same towers. The folder holds only this script's own pickles."""
        path = self._cache / f"{name}-{self._name}.pickle"
        if not path.exists():
            self._cache.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    def hash_midi(self, midi: Midi) -> tuple[Hashed, np.ndarray]:
        """With its chance."""
        hashed = self.file.hasher.hash_midi(midi)
        return hashed, self.searcher.chance(hashed)

    def hash_files(self, files: dict[str, bytes]) -> dict[str, tuple[Hashed, np.ndarray]]:
        hashed = {}
        for name, data in files.items():
            with suppress(mm.InputError):
                hashed[name] = self.hash_midi(read_midi(data))
        return hashed

    def hash_recording(self, recording: Recording) -> Hashed:
        return self.searcher.with_profiles([hash_recording(self.file.hasher, recording)])[0]

    def plan(self, recordings: list[Hashed], among: int | None = None):
        """The plan of a store of these recordings, or of so many like them."""
        hashes, fewer = self.searcher.window_estimate
        windows = np.mean([max(round(len(one.hashes) / hashes - fewer), 1) for one in recordings])
        among = among or len(recordings)
        return self.searcher.plan(among, round(among * windows))

    def pairs(
        self, midis: dict, read: Callable[[str], Midi], recordings: dict[str, Hashed], plan, *, verify: bool = True
    ) -> pd.DataFrame:
        """Every candidate of `midis`, which are as `hash_files` gives them, with its verdict."""
        columns = ["midi", "audio", "rank", "hash_distance", "audio_count", "verified", "confidence", "log_odds"]
        columns += ["semitones", "midi_start_s", "midi_end_s", "audio_start_s", "audio_end_s", "p_value"]
        return pd.DataFrame(list(self._rows(midis, read, recordings, plan, verify)), columns=columns)

    def _rows(self, midis: dict, read: Callable[[str], Midi], recordings: dict, plan, verify: bool) -> Iterator[dict]:
        names, judge, index = list(recordings), self.file.judge, self.searcher.index(list(recordings.values()))
        found = index.search(*zip(*midis.values(), strict=True), plan)
        for (name, (hashed, _)), nearest in zip(midis.items(), found, strict=True):
            midi_side = None
            for rank, (number, place) in enumerate(nearest.places().items(), 1):
                row, recording = {"midi": name, "audio": names[number], "rank": rank}, recordings[names[number]]
                row["verified"] = verify and plan.is_worth_verifying(place.hash_distance, rank, place.audio_count)
                if row["verified"]:
                    midi_side = midi_side or judge.read_midi(read(name), "", hashed.embedding)
                    audio_side = judge.read_recording(recording.features, recording.embedding)
                    bar = plan.tier.glance_bar * plan.needs_precheck(place.hash_distance, rank)
                    row |= verdict_if_promising(judge, midi_side, audio_side, place, bar)._asdict()
                elif verify:
                    row |= judge.unverified(place)._asdict()
                yield row | place._asdict()

    def size_of(self, recordings: Iterable[Hashed]) -> int:
        return self.acceptance.size_of([one.duration_s for one in recordings])

    def accepted_alone(self, pairs: pd.DataFrame, among: int) -> pd.Series:
        """By each pair's own log odds and e-value, as with `max_e_value = 0.01`."""
        return self.acceptance.accepts_alone(pairs.confidence, pairs.p_value, among).eq(True)

    def with_kin_tried(self, pairs: pd.DataFrame, midis: dict, read: Callable, recordings: dict) -> pd.DataFrame:
        """Add the pairs that the re-rank tries because a file of the same song matches."""
        descriptors = [hashed.descriptors.tobytes() for hashed, _ in midis.values()]
        files = pa.table({"midi_id": list(midis), "descriptors": descriptors})
        verdicts = as_verdicts(pairs).append_column("verify", [pairs.verified.to_numpy(bool)])
        in_full = SearchPlan(1, tier=Tier(glance_bar=kin.PRECHECK_BAR), precheck_from=-np.inf)
        tried = [
            self.pairs({midi: midis[midi]}, read, {audio: recordings[audio]}, in_full)
            for midi, audio in kin.untried(verdicts, files, mm.Settings()).to_pandas().to_numpy()
        ]
        return pd.concat([pairs, *tried]).drop_duplicates(KEYS, keep="last").reset_index(drop=True)

    def kinships(self, pairs: pd.DataFrame, read: Callable[[str], Midi]) -> pa.Table:
        wanted = ranking.to_compare(as_verdicts(pairs))
        for name in set(kin.midis_in(wanted)) - self._sketches.keys():
            self._sketches[name] = sketch_of(read(name), mm.load_hasher().guide)
        for first, second in set(zip(*wanted.to_pydict().values(), strict=True)) - self._kinships.keys():
            self._kinships[first, second] = kin.kinship_of(self._sketches[first], self._sketches[second])
        rows = (row | {"log_odds": self._kinships[row["first"], row["second"]]} for row in wanted.to_pylist())
        return schemas.as_table(rows, schemas.KINSHIP)

    def weighed(self, pairs: pd.DataFrame, midis: int, read: Callable, recordings: dict) -> pd.DataFrame:
        """Give the pairs of a store of so many MIDI files their `chance`, `q_value` and `accepted`."""
        searched = ranking.Searched(midis, durations_of(recordings))
        found = ranking.weighed(as_verdicts(pairs), self.kinships(pairs, read), searched, self.acceptance).to_pandas()
        found = found.set_index("pair").reindex(pairs.midi + " " + pairs.audio).fillna({"chance": 0, "q_value": 1})
        pairs = pairs.assign(chance=found.chance.to_numpy(), q_value=found.q_value.to_numpy())
        return pairs.assign(accepted=pairs.q_value <= self.acceptance.max_q_value)


def as_verdicts(pairs: pd.DataFrame) -> pa.Table:
    named = pairs.rename(columns={"midi": "midi_id", "audio": "audio_id"})
    return pa.Table.from_pandas(named, schemas.arrow_schema(ranking.WEIGHED), preserve_index=False)


def durations_of(recordings: dict[str, Hashed]) -> pa.Table:
    return pa.table({"audio_id": list(recordings), "duration_s": [one.duration_s for one in recordings.values()]})


def share(flags: pd.Series) -> str:
    return f"{np.mean(flags):.1%} ({np.sum(flags)} of {len(flags)})"
