"""Search a new store in one round. A task has one group of MIDI files, and all of the recordings."""

from math import isfinite
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.local.hashing import BATCH
from midimatch_spark.local.workers import Workers
from midimatch_spark.lookup import blocks
from midimatch_spark.lookup.stored_blocks import chance_key
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.manifest import KeptBlocks
from midimatch_spark.store.store import Store
from midimatch_spark.tasks.bookkeeping import close_search
from midimatch_spark.tasks.packing import pack_midis, pack_recordings
from midimatch_spark.tasks.progress import Bar, drawing

_BLOCKS_PER_GROUP = 4  # of rows in Parquet


class _Tile(NamedTuple):
    midis: pa.Table  # rows, as `pack_midis` takes them
    recordings: pa.Table  # of `schemas.BLOCKS`
    plan: SearchPlan


def search(store: Store, workers: Workers) -> dict[str, Any]:
    """Write `candidates`, and give the counts as `spark.runs.search.update_candidates` does."""
    state, searcher = store.manifest.search, workers.hasher.searcher(workers.settings.search)
    with drawing(Bar("search")) as bar:
        midis, recordings = (_rows(store, side) for side in schemas.TABLE)
        [packed] = workers.map(_pack_recordings, [recordings], Bar(bar.name))
        size = len(recordings), pc.sum(packed["windows"]).as_py()
        plan = searcher.plan(*size)
        groups = np.array([f"{BATCH}/{midi_id[0]}" for midi_id in midis["id"].to_pylist()])
        midis, names = midis.add_column(0, "group", pa.array(groups)), np.unique(groups).tolist()
        found = workers.map(_search_tile, [_Tile(midis.filter(groups == name), packed, plan) for name in names], bar)
        packed_midis, candidates = map(pa.concat_tables, zip(*found, strict=True))

        _keep_blocks(store, "midi", packed_midis, len(midis))
        _keep_blocks(store, "audio", packed, len(recordings))
        state.chance_key, state.key = chance_key(searcher), searcher.plan_key(plan)
        state.strong, state.rewritten = plan.strong if isfinite(plan.strong) else None, state.version + 1
        state.rounds, state.reached = [store.write_arrow(candidates)], dict.fromkeys(names, BATCH)
        store.publish_piece("candidates", store.write_arrow(candidates))
        close_search(store, searcher, plan, workers.hasher.searcher().plan(*size), bar.elapsed_s)
    return state.counts | {"searched": state.counts["pairs"], "changed": True}


def _rows(store: Store, side: Side) -> pa.Table:
    columns = blocks.TABLE_COLUMNS[side]
    return store.arrow(schemas.TABLE[side], [schemas.ID[side], *columns]).rename_columns(["id", *columns])


def _keep_blocks(store: Store, side: Side, packed: pa.Table, files: int) -> None:
    piece, windows = store.write_arrow(packed, rows_per_group=_BLOCKS_PER_GROUP), pc.sum(packed["windows"]).as_py()
    store.manifest.hashing(side).blocks = [KeptBlocks(piece, BATCH - 1, BATCH, files, windows)]


def _pack_recordings(hasher: HasherFile, settings: Settings, rows: pa.Table) -> pa.Table:
    return pa.Table.from_batches(pack_recordings(hasher.searcher(settings.search), rows.combine_chunks().to_batches()))


def _search_tile(hasher: HasherFile, settings: Settings, tile: _Tile) -> tuple[pa.Table, pa.Table]:
    """The MIDI files' blocks, and their candidates as `spark.stages.search.keep_best` gives them."""
    searcher, plan = hasher.searcher(settings.search), tile.plan
    packed = pa.Table.from_batches(pack_midis(searcher, tile.midis.combine_chunks().to_batches()))
    sides = (blocks.Files.of(map(blocks.from_bytes, side["block"].to_pylist())) for side in (packed, tile.recordings))
    pairs = blocks.search_tile(next(sides), next(sides), searcher, plan)
    # The MIDI files are in the order of their ids, each with its nearest first.
    rank = np.arange(1, len(pairs["midi_id"]) + 1) - np.searchsorted(pairs["midi_id"], pairs["midi_id"])
    verify = plan.is_worth_verifying(pairs["hash_distance"], rank, pairs["audio_count"])
    glance_bar = plan.tier.glance_bar * (verify & plan.needs_a_glance(pairs["hash_distance"], rank))
    columns = pairs | {"rank": rank, "verify": verify, "glance_bar": glance_bar}
    return packed, pa.table(columns, schemas.as_table([], schemas.CANDIDATES).schema)
