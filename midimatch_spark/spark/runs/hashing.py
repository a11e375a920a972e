"""Bring a store's `midis` or `recordings` up to date with some paths, a batch of files at a time."""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from math import ceil
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from midimatch_spark.media.isolation import OUR_FAULT, TIMED_OUT
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, as_text, is_remote, local_path, music_suffixes, no_files
from midimatch_spark.sources.remote import GONE, UNFETCHED
from midimatch_spark.spark.hadoop import HadoopFiles
from midimatch_spark.spark.inputs.chunks import PARQUET_OPTIONS
from midimatch_spark.spark.inputs.listing import list_files
from midimatch_spark.spark.inputs.presence import missing_files
from midimatch_spark.spark.inputs.reach import Reach, reach_of
from midimatch_spark.spark.progress import Progress, showing
from midimatch_spark.spark.runs.file_tables import FILE, known_files, publish_files
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages import hashing as hash_stage
from midimatch_spark.spark.stages.columns import is_earlier_fault
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.versions import from_arrow
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import pieces_of
from midimatch_spark.store.manifest import Batch
from midimatch_spark.tasks.bookkeeping import check_most_were_read, check_some_are_usable, mostly_failed
from midimatch_spark.tasks.hashing import HASHED, REJECTED
from midimatch_spark.tasks.listing import guessed_files, list_few_files

# A Bloom filter lets a look-up of a few ids skip the other row groups.
_BATCH_OPTIONS = {
    "compression": "zstd",
    "parquet.compression.codec.zstd.level": "1",
    "parquet.bloom.filter.enabled#id": "true",
    "parquet.bloom.filter.expected.ndv#id": "2048",
}
_MOST_LOOKED_UP = 1000  # ids
_MOST_SCANS = 16  # of one listing, and the most batches that are read to learn which files are known
_SAME_FILE = ["file", "size", "modified", "shard"]
_ALWAYS_UNPACKED = 4000  # files: so many take too long to be one task with no checkpoint
_HEAVIEST = 250  # files that a container counts for in a batch, so that a batch has several containers for each core
_UNPACKED_BYTES_PER_CORE = 16 << 30  # of the containers that are unpacked together, which bounds the space they take


def take_listing(store: SparkStore, side: Side, paths: Sequence[str]) -> str:
    """List once, into a piece, so that every later step sees the same files. Raises `InputError` if none is music."""
    few = list_few_files(paths, side)
    listing = store.write_piece(list_files(store.spark, paths, side)) if few is None else store.write_arrow(few)
    if not pc.any(store.arrow_pieces([listing], ["likely"])["likely"]).as_py():
        raise no_files(paths, side)
    return listing


def update_hashes(
    store: SparkStore, side: Side, paths: Sequence[str], listing: str, settings: Settings, *, drop_missing: bool = False
) -> dict[str, Any]:
    """Hash what is new in a listing, and give the counts. `read` and `gone` are this run's, and the rest the store's.

    `missing` lists the files of earlier runs that are no longer there. They are kept, unless `drop_missing`.
    """
    state = store.manifest.hashing(side)
    had_rejects = state.pending or bool(state.counts.get(REJECTED) or state.missing)
    with showing(f"hash-{side}", store.spark) as progress:
        run = _Run(store, side, settings, progress)
        run.hash_unpacked()  # what a run that was cut short has left
        kept, new, gone, missing = _compare(store, side, paths, listing, settings, drop_missing)
        sizes = store.arrow_pieces([new], ["size", "shard", "shards", "container"])
        changed = bool(len(sizes) or gone or state.pending) or _files_in(store, missing) != _files_in(
            store, state.missing
        )
        if changed:
            state.pending, state.timeout_s, state.missing = True, settings.hash.timeout_s, missing
            if kept is not None:
                state.files, state.folded = store.write_piece(kept), state.batches[-1].number
            store.save()
            run.hash_new(store.read_pieces([new], schemas.LISTING), sizes, reach_of(store.spark, paths))
            publish_files(store, side, had_rejects)
            state.add_time(progress.elapsed_s)
            store.save()
    check_most_were_read(store, side)
    check_some_are_usable(store, side, paths)
    counts = {"read": int((sizes["shard"].to_numpy() <= 0).sum()), "gone": gone, "changed": changed}
    return state.counts | counts | {"missing": _files_in(store, missing)}


def stored_features(store: SparkStore, side: Side, *more: str, ids: Sequence[str] | None = None) -> DataFrame:
    """Read the id, the `features` and any `more` columns of every hashed file. An id may come more than once.

    Given the `ids` that are needed, as little as possible is read. Other files may still be among the rows.
    """
    key, state = schemas.ID[side], store.manifest.hashing(side)
    pieces = [batch.piece for batch in state.batches]
    if ids is not None and len(pieces) > 1:
        batches = pc.unique(store.arrow(schemas.TABLE[side], ["batch"], (key, ids))["batch"])
        pieces = pieces_of(store, side, batches.to_pylist())
    rows = store.read_pieces(pieces, schemas.HASHED).where(F.col("duration_s").isNotNull())
    if ids is not None and len(ids) <= min(_MOST_LOOKED_UP, state.counts["hashed"] // 4) and all(map(str.isalnum, ids)):
        rows = rows.where("id in ('{}')".format("', '".join(ids)))  # as text, which takes one call into the JVM
    return rows.select(F.col("id").alias(key), "features", *more)


class _Run:
    """Each Spark job ends in a checkpoint, and is one step of the progress."""

    def __init__(self, store: SparkStore, side: Side, settings: Settings, progress: Progress) -> None:
        self.store, self.side, self.settings, self.progress = store, side, settings, progress
        self.state, self.cores = store.manifest.hashing(side), cores(store.spark)
        self.files_per_batch = settings.hash.files_per_checkpoint * self.cores

    def hash_new(self, files: DataFrame, sizes: pa.Table, reach: Reach) -> None:
        """`sizes` has the columns of `files` from which the work is guessed."""
        size, shards, container = (sizes[name].to_numpy() for name in ("size", "shards", "container"))
        typical = hash_stage.TYPICAL_BYTES[self.side]
        weights = guessed_files(sizes, typical)
        # Many small containers keep all cores busy as they are. One that outweighs a task's share is unpacked.
        share = weights.sum() // (hash_stage.TASKS_PER_CORE * self.cores)
        least_bytes = int(np.clip(share, hash_stage.WORTH_UNPACKING, _ALWAYS_UNPACKED)) * typical
        large, is_large = container & (shards == 1) & (size >= least_bytes), hash_stage.is_unpackable(least_bytes)
        batches = ceil(np.minimum(weights[~large], _HEAVIEST).sum() / self.files_per_batch)
        groups = list(self._groups(files.where(is_large).collect())) if large.any() else []
        guessed_steps = batches + len(groups) + ceil(weights[large].sum() / self.files_per_batch)
        next(self.progress.count(guessed_steps), None)  # starts the bar, which each checkpoint then moves

        stage = self.side, self.store.hasher, self.settings, reach
        for listed in self._dealt(files.where(~is_large), batches):
            self._add_batch(hash_stage.hash_in_place(listed, *stage))
            self._checkpoint()
        for group in groups:
            containers = from_arrow(self.store.spark, pa.Table.from_pylist([row.asDict() for row in group]))
            self.state.unpacked = self.store.write_piece(hash_stage.unpack(containers, *stage), PARQUET_OPTIONS)
            self._checkpoint()
            self.hash_unpacked()

    def hash_unpacked(self) -> None:
        """Hash the piece of unpacked items from where it was left, and delete it."""
        state, piece = self.state, self.state.unpacked
        if piece is None:
            return
        rows = self.store.read_pieces([piece], hash_stage.UNPACKED)
        places = np.sort(self.store.arrow_pieces([piece], ["place"])["place"].to_numpy())
        while state.unpacked:
            start = state.unpacked_from or 0
            beyond = int(np.searchsorted(places, start)) + self.files_per_batch
            stop = max(int(places[beyond]), start + 1) if beyond < len(places) else int(places.max(initial=0)) + 1
            batch = rows.where(F.col("place").between(start, stop - 1))
            self._add_batch(hash_stage.hash_unpacked(batch, self.side, self.store.hasher, self.settings))
            state.unpacked, state.unpacked_from = (piece, stop) if stop <= places.max(initial=0) else (None, None)
            self._checkpoint()
        self.store.storage.delete(piece)

    def _dealt(self, files: DataFrame, count: int) -> Iterator[DataFrame]:
        """Deal a listing into batches. Many get a folder each, so that none has to read the whole listing."""
        files = files.withColumn("number", F.pmod(F.xxhash64(hash_stage.packing_key(self.side)), F.lit(count)))
        if count <= _MOST_SCANS:
            yield from (files.where(F.col("number") == number).drop("number") for number in range(count))
            return
        storage, piece = self.store.storage, self.store.new_piece()
        files.repartition("number").write.partitionBy("number").parquet(storage.uri(piece))
        for folder in (name for name in storage.names(piece) if name.startswith("number=")):
            yield self.store.read_pieces([f"{piece}/{folder}"], schemas.LISTING)

    def _groups(self, containers: list[Any]) -> Iterator[list[Any]]:
        """Up to one container for each core, of like sizes so that they end together."""
        group: list[Any] = []
        for container in sorted(containers, key=lambda row: (-row.size, row.file)):
            size = container.size + sum(row.size for row in group)
            if group and (len(group) == self.cores or size > _UNPACKED_BYTES_PER_CORE * self.cores):
                yield group
                group = []
            group.append(container)
        yield group

    def _add_batch(self, hashed: DataFrame) -> None:
        self.state.batches.append(Batch(self.state.numbered + 1, self.store.write_piece(hashed, _BATCH_OPTIONS)))
        self.state.numbered += 1

    def _checkpoint(self) -> None:
        self.store.save()
        self.progress.step += 1
        self.progress.steps = max(self.progress.steps, self.progress.step + bool(self.state.unpacked))


class _Changes(NamedTuple):
    """What a listing has changed. `new` and `missing` are pieces, and `gone` counts the files that are dropped."""

    kept: DataFrame | None  # the known files that still hold, if their list is to be written again
    new: str  # the files to read
    gone: int = 0
    missing: str | None = None  # the files that are no longer there, and may only be unmounted


def _compare(
    store: SparkStore, side: Side, paths: Sequence[str], listing: str, settings: Settings, drop_missing: bool
) -> _Changes:
    state = store.manifest.hashing(side)
    if not state.batches:
        return _Changes(None, listing)
    known, listed = known_files(store, state), store.read_pieces([listing], schemas.LISTING)
    may_retry = state.pending or state.counts.get(REJECTED)
    if may_retry:
        # These may succeed now though the file is the same: a mended permission does not show in an object's time.
        causes = [GONE, UNFETCHED, *([TIMED_OUT] if state.timeout_s != settings.hash.timeout_s else [])]
        causes += [OUR_FAULT] if mostly_failed(state) else []
        failed = known.where(reduce(or_, (F.col("reason").startswith(cause) for cause in causes), is_earlier_fault()))
        known = known.join(failed.join(listed, "file", "semi").select("file"), "file", "anti")
    hashed = known.where(F.col("status") == HASHED).select("file")
    dead_links = listed.where("size = 0 and modified = 0").join(hashed, "file", "semi").select("file")
    if has_dead_links := bool(len(store.arrow_pieces([listing], ["modified"], ("modified", [0])))):
        listed = listed.join(dead_links, "file", "anti")  # as if it were not there, like the file that it led to
    new = store.write_piece(listed.join(known, _SAME_FILE, "anti"))

    names = listed.selectExpr("file", "true as changed").distinct()
    unmet = known.join(listed, _SAME_FILE, "anti").join(names, "file", "left")
    unmet = unmet.withColumn("fate", F.when(F.col("changed"), "changed").when(_under(store, paths), "gone"))
    if "gone" in (fates := _fates(unmet)):
        spared = unmet.where("fate = 'gone'").join(hashed, "file", "semi").select("file", _folder().alias("folder"))
        spared = spared.join(_folders_with_music(side, listed, hashed), "folder", "anti").select("file")
        spared = spared.union(dead_links) if has_dead_links else spared
        unmet = unmet.join(spared.distinct().withColumn("spared", F.lit(True)), "file", "left")
        unmet = unmet.withColumn("fate", F.when(F.col("spared"), "away").otherwise(F.col("fate")))
        fates = _fates(unmet)
    kept = known.join(unmet.where("fate in ('changed', 'gone')").select(_SAME_FILE), _SAME_FILE, "anti")
    gone, missing = fates.get("gone", 0), None
    if None in fates or "away" in fates:  # files of other PATHs, or of folders that may not be mounted
        away = unmet.where("fate = 'away'").select("file").distinct()
        piece = store.write_piece(missing_files(unmet.where("fate is null")).union(away))
        if (count := store.count(store.parts([piece]))) and drop_missing:
            kept, gone = kept.join(store.read_pieces([piece], FILE), "file", "anti"), gone + count
        elif count:
            missing = piece
    scattered = state.numbered - (state.folded or 0) > _MOST_SCANS
    return _Changes(kept if may_retry or gone or "changed" in fates or scattered else None, new, gone, missing)


def _fates(unmet: DataFrame) -> dict[str | None, int]:
    return {row[0]: row[1] for row in unmet.groupBy("fate").agg(F.count_distinct("file")).collect()}


def _folder() -> Column:
    return F.regexp_replace("file", r"/[^/]*\z", "")


def _folders_with_music(side: Side, listed: DataFrame, hashed: DataFrame) -> DataFrame:
    """Each `folder` that has music at any depth. One that has lost all of it looks like one that is not mounted."""
    endings = "|".join(map(re.escape, music_suffixes(side)))
    named = listed.where(F.col("file").rlike(f"(?i)({endings})$")).select("file")
    files = named.union(listed.join(hashed, "file", "semi").select("file"))
    folders = files.select(F.split(_folder(), "/").alias("names")).distinct()
    above = "transform(names, (name, n) -> array_join(slice(names, 1, n + 1), '/'))"
    return folders.selectExpr(f"explode({above}) as folder")


def _files_in(store: SparkStore, piece: str | None) -> list[str]:
    return sorted(store.arrow_pieces([piece], ["file"])["file"].to_pylist()) if piece else []


def _under(store: SparkStore, paths: Sequence[str]) -> Column:
    roots = [HadoopFiles(store.spark, path).root if is_remote(path) else as_text(local_path(path)) for path in paths]
    folders = F.split(F.lit("\0".join(root.rstrip("/") + "/" for root in roots)), "\0")  # one call into the JVM
    return F.exists(
        folders, lambda at: F.concat("file", F.lit("/")).startswith(at) | (F.concat("root", F.lit("/")) == at)
    )
