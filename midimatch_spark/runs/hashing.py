"""Bring a store's `midis` or `recordings` up to date with some paths, a batch of files at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Rows
from midimatch_spark.engines.progress import Progress
from midimatch_spark.runs.changes import compare, missing_files
from midimatch_spark.runs.file_tables import publish_files
from midimatch_spark.runs.rejects import check_most_were_read, check_some_are_usable
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, no_files
from midimatch_spark.stages import chunks, hashing
from midimatch_spark.stages.listing import guessed_files, list_files
from midimatch_spark.store.manifest import Batch

_UNPACKING = 0.04  # of the time that hashing the same files takes
_USUAL_MIDI_BYTES = 40_000
_HEAVIEST = 250  # files that a container counts for in a batch, so that a batch has several containers for each core
_UNPACKED_BYTES_PER_CORE = 16 << 30  # of the containers that are unpacked together, which bounds the space they take


def take_listing(store: WorkingStore, side: Side, paths: Sequence[str]) -> pa.Table:
    """List once, so that every later step sees the same files. Raises `InputError` if none is music."""
    store.reach(paths)
    listing = list_files(store.engine, paths, side)
    if not pc.any(listing["likely"]).as_py():
        raise no_files(paths, side)
    return listing


def update_hashes(
    store: WorkingStore, side: Side, paths: Sequence[str], listing: pa.Table, settings: Settings, *, drop_missing: bool
) -> dict[str, Any]:
    """Hash what is new in a listing, and give the counts. `read` and `gone` are this run's, and the rest the store's.

    `missing` lists the files of earlier runs that are no longer there. They are kept, unless `drop_missing`.
    """
    state = store.manifest.hashing(side)
    with store.showing(f"hash-{side}") as progress:
        run = _Run(store, side, paths, settings, progress)
        run.hash_unpacked()  # what a run that was cut short has left
        changes = compare(store, side, paths, listing, settings, drop_missing=drop_missing)
        changed = bool(len(changes.new) or changes.gone or state.pending) or changes.missing != missing_files(
            store, side
        )
        if changed:
            state.pending = True
            state.timeout_s = settings.hash.timeout_s
            state.missing = store.write_arrow(pa.table({"file": changes.missing})) if changes.missing else None
            if changes.kept is not None:
                state.files = store.write_arrow(changes.kept)
                state.folded = state.batches[-1].number
            store.save()
            run.hash_new(changes.new)
            publish_files(store, side)
            state.add_time(progress.elapsed_s)
            store.save()
    check_most_were_read(store, side)
    check_some_are_usable(store, side, paths)
    read = int((changes.new["shard"].to_numpy() <= 0).sum())
    return state.counts | {"read": read, "gone": changes.gone, "changed": changed, "missing": changes.missing}


class _Run:
    """Each of the engine's jobs ends in a checkpoint, and is one step of the progress."""

    def __init__(
        self, store: WorkingStore, side: Side, paths: Sequence[str], settings: Settings, progress: Progress
    ) -> None:
        self.store = store
        self.side = side
        self.progress = progress
        self.state = store.manifest.hashing(side)
        self.stage = hashing.Hashing(store.engine, side, store.hasher, settings, store.engine.reach(paths))
        self.files_per_batch = settings.hash.files_per_checkpoint * store.engine.cores

    def hash_new(self, files: pa.Table) -> None:
        is_large = self.stage.is_large(files)
        batches = self._batches(files.filter(~is_large))
        groups = list(self._groups(files.filter(is_large)))
        costs = [self._cost(batch) for batch in batches]
        packed = [int(guessed_files(group, self.side).sum()) for group in groups]
        for batch in self.progress.each(batches, costs, then=(1 + _UNPACKING) * sum(packed)):
            self._add_batch(self.stage.in_place(batch))
            self.store.save()
        for number, group in enumerate(groups):
            later = (1 + _UNPACKING) * sum(packed[number + 1 :])
            for one in self.progress.each([group], [_UNPACKING * packed[number]], then=packed[number] + later):
                self.state.unpacked = self.store.write_piece(self.stage.unpack(one), chunks.LAYOUT)
                self.store.save()
            self.hash_unpacked(later)

    def hash_unpacked(self, then: float = 0) -> None:
        """Hash the piece of unpacked items from where it was left, and delete it. Later work will cost `then`."""
        state = self.state
        if (piece := state.unpacked) is None:
            return
        rows = self.store.narrow([piece], f"{hashing.ITEM}, place long, part int")
        rows = rows.filter(pc.field("place") >= (state.unpacked_from or 0))
        starts = np.unique(np.sort(rows["place"].to_numpy())[:: self.files_per_batch])[1:].tolist()
        items = rows.filter(pc.field("part") == 0)
        numbers = np.searchsorted(starts, items["place"].to_numpy(), side="right")
        costs = np.bincount(numbers, minlength=len(starts) + 1).tolist()
        for number, stop in enumerate(self.progress.each([*starts, None], costs, then)):
            self._add_batch(self.stage.unpacked(self.store.stored([piece]), items.filter(numbers == number)))
            state.unpacked = None if stop is None else piece
            state.unpacked_from = stop
            self.store.save()
        self.store.storage.delete(piece)

    def _cost(self, files: pa.Table) -> float:
        """In usual files. A MIDI file of four times the size is about twice as long, and the small ones go first."""
        costs = guessed_files(files, self.side)
        if self.side == "midi":
            by_size = np.sqrt(files["size"].to_numpy() / _USUAL_MIDI_BYTES).clip(0.2, 1.5)
            costs = np.where(files["container"].to_numpy(), costs, by_size)
        return float(costs.sum())

    def _batches(self, files: pa.Table) -> list[pa.Table]:
        """Copies of a MIDI file have one size, and so meet in one batch."""
        files = files.sort_by([("size" if self.side == "midi" else "file", "ascending"), ("file", "ascending")])
        weights = np.minimum(guessed_files(files, self.side), _HEAVIEST)
        numbers = (np.cumsum(weights) - weights) // self.files_per_batch
        return [files.filter(numbers == number) for number in np.unique(numbers)]

    def _groups(self, containers: pa.Table) -> Iterator[pa.Table]:
        """Up to one container for each core, of like sizes so that they end together."""
        cores = self.store.engine.cores
        containers = containers.sort_by([("size", "descending"), ("file", "ascending")])
        while len(containers):
            fits = np.cumsum(containers["size"].to_numpy()[:cores]) <= _UNPACKED_BYTES_PER_CORE * cores
            count = max(int(fits.sum()), 1)
            yield containers.slice(0, count)
            containers = containers.slice(count)

    def _add_batch(self, hashed: Rows) -> None:
        self.state.batches.append(Batch(self.state.numbered + 1, self.store.write_piece(hashed, hashing.LAYOUT)))
        self.state.numbered += 1
        if self.side == "midi":
            self.state.with_embeddings.append(self.state.numbered)
