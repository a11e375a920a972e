"""The chart hits that the McGill Billboard Project's experts labelled, with their aligned transcriptions.

DATA is the folder of research data. Alignments are kept in WORK, so that they are made once.
"""

import hashlib
import pickle
import re
import tarfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from rapidfuzz import fuzz, process

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.media.analysis import Analysis, checked, textures_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.reranking.judge import Matcher, judge_hashed
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.settings import Settings
from midimatch_spark.songs.titles import title_of

MOST_FILES = 6  # that are tried for one track
MORE_MIDI = "records/train/more-midi.tar.xz"
_Kept = TypeVar("_Kept")


class Pair(NamedTuple):
    """A MIDI file that was accepted for a recording."""

    path: Path
    log_odds: float
    alignment: Alignment


class Track(NamedTuple):
    """`labels` has the experts' rows. Of the `pairs`, the surest is first."""

    analysis: Analysis
    labels: pd.DataFrame
    pairs: list[Pair]

    def truth(self, kind: str) -> pd.DataFrame:
        return self.labels[self.labels.kind == kind]


def analyses(folder: Path) -> dict[str, Analysis]:
    """The tracks of a folder's tracks.parquet, by their IDs."""
    found = {}
    for row in pd.read_parquet(folder / "tracks.parquet").itertuples():
        attack = (row.segments_loudness_start, row.segments_loudness_max_time, row.segments_confidence)
        arrays = (row.segments_start, np.stack(row.segments_pitches), row.segments_loudness_max, row.beats_start)
        names = (row.track_id, row.artist_name, row.title)
        textures = textures_of(np.stack(row.segments_timbre), *attack)
        with suppress(UnusableFile):
            found[row.track_id] = checked(Analysis(*arrays, row.duration, *names, textures))
    return found


@cache
def unpacked(archive: Path, work: Path) -> list[Path]:
    """The MIDI files of an archive."""
    folder = work / archive.name.partition(".")[0]
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return sorted(folder.rglob("*.mid"))


def of_like_title(title: str, data: Path, work: Path) -> set[Path]:
    """The training files that are named as the song is."""
    files = _by_title(data, work)
    spellings = (process.extract(key, list(files), scorer=fuzz.ratio, score_cutoff=88) for key in title_of(title).keys)
    return {path for found in spellings for spelling, _, _ in found for path in files[spelling]}


@cache
def _by_title(data: Path, work: Path) -> dict[str, set[Path]]:
    files = defaultdict(set)
    for path in unpacked(data / MORE_MIDI, work):
        for key in title_of(re.sub(r"\.\d+$", "", path.stem)).keys:
            files[key].add(path)
    return files


def accepted_pairs(file: Matcher, recording: Analysis | np.ndarray, paths: set[Path]) -> list[Pair]:
    """Judge the files at `paths`, and align those that are accepted."""
    pairs = []
    hashed = hash_recording(file.hasher, recording)
    distinct = {hashlib.md5(path.read_bytes()).hexdigest(): path for path in sorted(paths)}
    for _, path in sorted(distinct.items())[:MOST_FILES]:
        try:
            midi = load_midi(path)
        except InputError:
            continue
        verdict = judge_hashed(file, midi, hashed)
        if verdict.confidence >= 0.5:
            pairs.append(Pair(path, verdict.log_odds, align_recording(midi, recording, Settings(), verdict, file=file)))
    return pairs


def kept(path: Path, make: Callable[[], _Kept]) -> _Kept:
    """What `make` gives, from `path` if an earlier run left it there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def chart_tracks(file: Matcher, data: Path, work: Path, split: str) -> list[Track]:
    """Every labelled track of "train" or "test", with or without transcriptions."""
    labels = dict(list(pd.read_parquet(data / f"charts/{split}/labels.parquet").groupby("track_id")))
    tracks = (analysis for key, analysis in analyses(data / "analyses" / split).items() if key in labels)
    return [Track(track, labels[track.track_id], pairs_of(file, track, data, work, split)) for track in tracks]


def pairs_of(file: Matcher, track: Analysis, data: Path, work: Path, split: str) -> list[Pair]:
    """The accepted transcriptions of one chart hit, the surest first."""
    paths = of_like_title(track.title or "", data, work) if split == "train" else set()
    for folder in ("analyses/train", "melodies/train") if split == "train" else ("charts/test",):
        truth = pd.read_csv(data / folder / "truth.csv")
        paths |= {data / folder / name for name in truth.midi[truth.audio == track.track_id]}
    pairs = (
        kept(work / f"aligned/{track.track_id}.pickle", partial(accepted_pairs, file, track, paths)) if paths else []
    )
    return sorted(pairs, key=lambda pair: -pair.log_odds)
