"""Decide whether a `match` is small enough to do without Spark, and run its stages."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from multiprocessing import current_process
from typing import Any

import pyarrow as pa

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.hashing.tower_hasher import KIND
from midimatch_spark.local.hashing import hash_side
from midimatch_spark.local.rerank import rerank
from midimatch_spark.local.search import search
from midimatch_spark.local.workers import working
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, is_remote
from midimatch_spark.store import schemas
from midimatch_spark.store.store import Store
from midimatch_spark.tasks.listing import TYPICAL_BYTES, WORTH_UNPACKING, guessed_files, list_few_files

# Of each side. A stage has no checkpoints and holds its results in memory, and beyond this Spark's start counts little.
MOST_FILES, MOST_BYTES = 1000, 4 << 30
Paths = Mapping[Side, Sequence[str]]


def small_listings(store: Store, hasher: HasherFile, paths: Paths, settings: Settings) -> dict[Side, pa.Table] | None:
    """List both sides, if this is a small first match. Gives None if it is work for Spark."""
    is_new = not store.tables() and not any(store.manifest.hashing(side).batches for side in schemas.TABLE)
    is_quick = hasher.kind == KIND and hasher.searcher(settings.search).plan().keep < 1
    wants_checkpoints = _checkpoints(settings) != _checkpoints(Settings())
    # Elsewhere the system's libraries may not outlive a fork, and a process of a pool may start none of its own.
    can_fork = sys.platform == "linux" and not current_process().daemon
    if not can_fork or is_remote(store.path) or not is_new or not is_quick or wants_checkpoints:
        return None
    listings = {}
    for side in schemas.TABLE:
        listing = list_few_files(paths[side], side, MOST_FILES)
        if listing is None or not _is_small(listing, side):
            return None
        listings[side] = listing
    return listings


def run_stages(
    store: Store, hasher: HasherFile, paths: Paths, settings: Settings, listings: dict[Side, pa.Table], cores: int
) -> Iterator[dict[str, Any]]:
    """Do the match in a store that is open for writing, and yield the counts of each of the four stages as it ends."""
    with working(min(cores, sum(map(len, listings.values()))), hasher, settings) as workers:
        for side, listing in listings.items():
            yield hash_side(store, workers, side, paths[side], listing)
        yield search(store, workers)
        yield rerank(store, workers)


def _checkpoints(settings: Settings) -> tuple[int, ...]:
    return settings.hash.files_per_checkpoint, *(one.pairs_per_checkpoint for one in (settings.search, settings.rerank))


def _is_small(listing: pa.Table, side: Side) -> bool:
    """One task reads all of a container, so a large one is left to Spark, which shares it among the cores."""
    size, likely = (listing[name].to_numpy() for name in ("size", "likely"))
    files = guessed_files(listing, TYPICAL_BYTES[side])
    is_few = files.sum() <= MOST_FILES and size.sum() <= MOST_BYTES
    return bool(is_few and likely.any() and files.max() < WORTH_UNPACKING)
