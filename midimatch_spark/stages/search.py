"""Search every MIDI file against every recording, a tile at a time. No row for each pair ever exists.

Either side is packed into rows that each hold a block of files. A *tile* is one part of the MIDI files' blocks with one
part of the recordings'. It gives each MIDI file's nearest, and `keep_best` then chooses among the tiles.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Blocks, Dealt, Engine, Rows, Shared
from midimatch_spark.engines.pacing import pace
from midimatch_spark.engines.shares import Share, conformed
from midimatch_spark.searching.plan import MOST_CANDIDATES, SearchPlan
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import blocks
from midimatch_spark.stages.blocks import Files
from midimatch_spark.stages.narrow import group_numbers, in_ranges, ranks_within, tasks_by
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

PACKING_MS: dict[Side, float] = {"midi": 6.0, "audio": 0.35}  # roughly, for each file
_FILES_PER_BLOCK = 64  # about 1 MB of whole songs
_FILES_PER_TASK = 2048  # that are packed
_TILES_PER_CORE = 4  # at least, where there is work enough, so that the last tile keeps no core waiting for long
_PAIRS_WORTH_A_TILE = 10_000_000  # a task costs as much as that many screened pairs
_PAIRS_PER_TASK = 500_000  # among which the best are kept


class Packed(NamedTuple):
    """Rows of `schemas.BLOCKS`, or only some `groups` of them, and their `size`: in MIDI files, or in windows.

    The files that are `left_out` are not searched.
    """

    rows: Rows
    size: int
    groups: Sequence[str] | None = None
    left_out: frozenset[str] = frozenset()


def group_of(batch: int, midi_id: str) -> str:
    """Name the group of a MIDI file: its batch, and the first digit of its id. No block has files of two groups."""
    return f"{batch}/{midi_id[0]}"


def pack(engine: Engine, side: Side, table: Rows, files: pa.Table, searcher: Shared[Searcher]) -> Rows:
    """Pack the rows of `midis` or `recordings` that `files` names, with an id and a `batch`, into blocks."""
    key = schemas.ID[side]
    files = files.sort_by([("batch", "ascending"), (key, "ascending")])
    count = max(min(engine.cores, len(files)), ceil(len(files) / _FILES_PER_TASK), 1)
    columns = f"{key} string, batch int, {blocks.SCHEMA[side]}"
    dealt = Dealt(table, columns, tasks_by(in_ranges(files, count), key))
    return engine.map(partial(_pack, side, searcher), schemas.BLOCKS, dealt)


def pair_cost(plan: SearchPlan) -> int:
    """Say roughly what a window costs under a plan, against one that the descriptors screen."""
    if plan.keep >= 1:
        return 4000
    return 1 if plan.tier.drops_pairs else 10


def guessed_ms(midis: int, windows: float) -> float:
    """Guess what searching so many MIDI files by so many windows takes, to weigh it against `PACKING_MS`."""
    return midis * (5 + windows / 12_000)


def search(
    engine: Engine, midis: Packed, midi_ids: pa.Table, recordings: Packed, searcher: Shared[Searcher], plan: SearchPlan
) -> Rows:
    """Find the candidates of the MIDI files that `midi_ids` lists, as rows of `schemas.CANDIDATES`."""
    settings = searcher.value.settings
    work = midis.size * recordings.size * pair_cost(plan)
    tiles = engine.cores * min(ceil(work / _PAIRS_WORTH_A_TILE / engine.cores), _TILES_PER_CORE)
    columns = max(ceil(recordings.size / settings.windows_per_tile), 1)
    rows = max(ceil(midis.size / settings.midis_per_tile), ceil(tiles / columns))
    found = engine.cross(
        partial(_search_tile, searcher, plan, midis.left_out),
        schemas.PAIR,
        Blocks(midis.rows, max(min(rows, midis.size), 1), midis.groups),
        Blocks(recordings.rows, columns),
    )
    count = max(min(ceil(midis.size * columns * plan.top_k / _PAIRS_PER_TASK), midis.size), 1)
    by_midi = Dealt(found, schemas.PAIR, in_ranges(midi_ids.select(["midi_id"]), count))
    return engine.map(lambda pairs: [keep_best(pairs.whole(), plan)], schemas.CANDIDATES, by_midi)


def keep_best(pairs: pa.Table, plan: SearchPlan, per: str = "midi_id") -> pa.Table:
    """Keep the nearest `top_k` pairs of each file and all that are strong, as rows of `schemas.CANDIDATES`."""
    pairs = pairs.sort_by([(name, "ascending") for name in (per, "hash_distance", "midi_id", "audio_id")])
    files = group_numbers(pairs[per])
    strong = np.bincount(files, plan.is_strong(pairs["hash_distance"].to_numpy()))[files]
    ranks = ranks_within(pairs[per])
    is_kept = ranks <= plan.top_k + np.minimum(strong, MOST_CANDIDATES)
    return with_ranks(pairs.filter(is_kept), ranks[is_kept], plan)


def with_ranks(pairs: pa.Table, ranks: np.ndarray, plan: SearchPlan) -> pa.Table:
    """Make candidates of pairs that have these ranks among their MIDI files'. That decides how each is judged."""
    distances = pairs["hash_distance"].to_numpy()
    verify = plan.is_worth_verifying(distances, ranks, pairs["audio_count"].to_numpy())
    bar = plan.tier.glance_bar * (verify & plan.needs_precheck(distances, ranks))
    columns = {name: pairs[name] for name in schemas.names(schemas.PAIR)}
    candidates = pa.table(columns | {"rank": ranks, "verify": verify, "glance_bar": bar})
    return conformed(candidates, schemas.arrow_schema(schemas.CANDIDATES))


def _pack(side: Side, shared: Shared[Searcher], share: Share) -> Iterator[Row]:
    searcher = shared.value
    key = schemas.ID[side]
    rows = share.whole().sort_by([("batch", "ascending"), (key, "ascending")])
    if side == "midi":
        groups = np.array(list(map(group_of, rows["batch"].fill_null(0).to_pylist(), rows[key].to_pylist())))
        size = min(_FILES_PER_BLOCK, searcher.settings.midis_per_tile)
    else:
        groups = np.full(len(rows), "")
        size = min(_FILES_PER_BLOCK, searcher.settings.windows_per_tile)
    rows = rows.drop_columns("batch").rename_columns({key: "id"})
    by_group = {group: rows.filter(groups == group).combine_chunks() for group in np.unique(groups).tolist()}
    to_pack = [(group, files) for group, of_group in by_group.items() for files in of_group.to_batches(size)]
    for group, files in pace(to_pack, len(to_pack)):
        if side == "midi":
            yield {"group": group, "windows": 0, "block": blocks.to_bytes(blocks.with_chances(files, searcher))}
        else:
            windows = blocks.count_windows(blocks.hash_counts(files), searcher)
            yield {"group": "", "windows": windows, "block": blocks.to_bytes(blocks.with_layouts(files, searcher))}


def _search_tile(
    searcher: Shared[Searcher], plan: SearchPlan, left_out: frozenset[str], midis: list[bytes], recordings: list[bytes]
) -> Iterator[pa.Table]:
    if len((queries := Files.of(map(blocks.from_bytes, midis), left_out)).ids):
        yield blocks.search_tile(queries, Files.of(map(blocks.from_bytes, recordings)), searcher.value, plan)
