"""Compare a listing with the files that a store knows: which are new, which have changed, and which are gone."""

import posixpath
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.shares import Share
from midimatch_spark.media.isolation import OUR_FAULT, TIMED_OUT, is_earlier_builds_fault
from midimatch_spark.media.scores import NEEDS_EXTRA, can_read_scores
from midimatch_spark.runs.rejects import mostly_failed
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, as_text, is_remote, local_path, music_suffixes
from midimatch_spark.sources.remote import GONE, UNFETCHED
from midimatch_spark.stages.hashing import HASHED
from midimatch_spark.stages.narrow import distinct, in_ranges, is_among, without
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import pieces_of_files
from midimatch_spark.store.manifest import HashState
from midimatch_spark.store.paths import is_missing
from midimatch_spark.store.schemas import Row

_SAME_FILE = ["file", "size", "modified", "shard"]
_MOST_SCANS = 16  # batches that are read to learn which files are known
_FEW = 20_000  # files, which the driver looks for in less time than a job takes


class Changes(NamedTuple):
    """What a listing has changed."""

    new: pa.Table  # the files to read
    kept: pa.Table | None  # the known files that still hold, if their list is to be written again
    gone: int  # files that are dropped
    missing: list[str]  # the files that are no longer there, and may only be unmounted


def compare(
    store: WorkingStore, side: Side, paths: Sequence[str], listed: pa.Table, settings: Settings, *, drop_missing: bool
) -> Changes:
    """Work out what a run over some `paths` has to do, from what is `listed` under them."""
    state = store.manifest.hashing(side)
    if not state.batches:
        return Changes(listed, None, 0, [])
    every_row = store.narrow(pieces_of_files(state), schemas.FILES)
    retried = _worth_retrying(every_row, state, settings) & _names(listed)
    known = _without_files(every_row, retried)
    hashed = _names(known.filter(pc.field("status") == HASHED))
    dead_links = _names(listed.filter((pc.field("size") == 0) & (pc.field("modified") == 0))) & hashed
    listed = _without_files(listed, dead_links)  # as if they were not there, like the files that they led to

    names = _names(listed)
    is_met = is_among(known, listed, _SAME_FILE)
    unmet = distinct(known.filter(~is_met), ["root", "file"]).to_pylist()
    roots = _roots(store, paths)
    absent = {row["file"] for row in unmet} - names
    gone = {row["file"] for row in unmet if row["root"] in roots or roots.intersection(_upwards(row["file"]))} & absent
    # A folder that has lost all of its music looks like one that is not mounted.
    with_music = _folders_with_music(side, names, hashed) if gone else set()
    unmounted = {file for file in gone & hashed if file in dead_links or posixpath.dirname(file) not in with_music}
    missing = unmounted | _not_there(store, absent - gone)  # those of other PATHs
    gone = gone | missing if drop_missing else gone - unmounted

    kept = _without_files(known.filter(is_met | ~is_among(known, listed, ["file"])), gone)
    is_scattered = state.numbered - (state.folded or 0) > _MOST_SCANS
    is_rewritten = len(kept) < len(every_row) or is_scattered
    return Changes(
        without(listed, known, _SAME_FILE), kept if is_rewritten else None, len(gone), sorted(missing - gone)
    )


def missing_files(store: WorkingStore, side: Side) -> list[str]:
    """List the files of earlier runs that were not there at the last look."""
    piece = store.manifest.hashing(side).missing
    return sorted(store.narrow([piece] if piece else [], "file string")["file"].to_pylist())


def _worth_retrying(known: pa.Table, state: HashState, settings: Settings) -> set[str]:
    """Files that may succeed now though they are the same: a mended permission does not show in an object's time."""
    causes = [GONE, UNFETCHED]
    causes += [TIMED_OUT] if state.timeout_s != settings.hash.timeout_s else []
    causes += [OUR_FAULT] if mostly_failed(state) else []
    causes += [NEEDS_EXTRA] if can_read_scores() else []
    failed = known.select(["file", "reason"]).drop_null().to_pylist()
    return {
        row["file"] for row in failed if row["reason"].startswith((*causes,)) or is_earlier_builds_fault(row["reason"])
    }


def _names(rows: pa.Table) -> set[str]:
    return set(rows["file"].to_pylist())


def _without_files(rows: pa.Table, files: set[str]) -> pa.Table:
    return rows.filter(~pc.field("file").isin(pa.array(files, pa.string())))


def _roots(store: WorkingStore, paths: Sequence[str]) -> set[str]:
    roots = (store.engine.file_system(path).root if is_remote(path) else as_text(local_path(path)) for path in paths)
    return {root.rstrip("/") for root in roots}


def _upwards(path: str) -> Iterator[str]:
    """A path, and then each folder above it. The topmost of a local one is empty."""
    yield path
    while "/" in path:
        path = path.rpartition("/")[0]
        yield path


def _folders_with_music(side: Side, listed: set[str], hashed: set[str]) -> set[str]:
    suffixes = tuple(music_suffixes(side))
    folders = {posixpath.dirname(file) for file in listed if file in hashed or file.lower().endswith(suffixes)}
    return {above for folder in folders for above in _upwards(folder)}


def _not_there(store: WorkingStore, files: set[str]) -> set[str]:
    if len(files) <= _FEW:
        return set(filter(is_missing, files))
    tasks = in_ranges(pa.table({"file": sorted(files)}), store.engine.task_count(len(files)))
    return _names(store.engine.collect(store.engine.map(_look_for, "file string", tasks), "file string"))


def _look_for(files: Share) -> Iterable[Row]:
    return (row for row in files if is_missing(row["file"]))
