"""Search every MIDI file against every recording, a tile at a time. No row for each pair ever exists.

Either side is packed into rows that each hold a block of files (`lookup.blocks`). A *tile* is one partition of the MIDI
files' blocks with one partition of the recordings'. It gives each MIDI file's nearest, wherever a recording has fallen.
"""

from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark import Accumulator, Broadcast
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.lookup import blocks
from midimatch_spark.lookup.blocks import Files
from midimatch_spark.searching.plan import MOST_CANDIDATES, SearchPlan
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import Settings
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.columns import with_null_columns, with_orders
from midimatch_spark.store import schemas
from midimatch_spark.tasks.packing import pack_midis, pack_recordings

_MIDIS_PER_TASK = 2048  # whose chance is measured
_TILES_PER_CORE = 4  # at least, where there is work enough, so that the last tile keeps no core waiting for long
_PAIRS_WORTH_A_TILE = 10_000_000  # a task costs as much as that many screened pairs


class Blocks(NamedTuple):
    """Rows of `schemas.BLOCKS`, and their `size`: in MIDI files, or in windows of recordings."""

    frame: DataFrame
    size: int
    is_stored: bool = False  # so that reading them again, for each tile, costs no more than a shuffle would


def search(midis: DataFrame, recordings: DataFrame, hasher: HasherFile, settings: Settings | None = None) -> DataFrame:
    """Make the `candidates` table: the nearest `top_k` recordings to each MIDI file, and all that are strong."""
    searcher = hasher.searcher((settings or Settings()).search)
    midis, recordings = (with_null_columns(frame, "descriptors") for frame in (midis, recordings))
    hashes, fewer = searcher.window_estimate
    each = F.greatest(F.round(F.size("hashes") / hashes - fewer), F.lit(1)).cast("long")  # as `blocks.count_windows`
    count, windows = recordings.agg(F.count("*"), F.coalesce(F.sum(each), F.lit(0))).collect()[0]
    shared, plan = midis.sparkSession.sparkContext.broadcast(searcher), searcher.plan(count, windows)
    midi_count = midis.count()
    queries = Blocks(midi_blocks(midis.withColumn("batch", F.lit(0)), midi_count, shared), midi_count)
    return keep_best(search_tiles(queries, Blocks(recording_blocks(recordings, shared), windows), shared, plan), plan)


def recording_blocks(recordings: DataFrame, searcher: "Broadcast[Searcher]") -> DataFrame:
    """Pack rows of `recordings` as they come, with no shuffle."""
    rows = recordings.select(F.col("audio_id").alias("id"), *blocks.TABLE_COLUMNS["audio"])
    return rows.mapInArrow(lambda batches: pack_recordings(searcher.value, batches), schemas.BLOCKS)


def midi_blocks(midis: DataFrame, count: int, searcher: "Broadcast[Searcher]") -> DataFrame:
    """Pack `count` rows of `midis`, each with its chance. A block's `group` is its batch and its ids' first digit."""
    group, per_round = F.concat_ws("/", "batch", F.substring("midi_id", 1, 1)), cores(midis.sparkSession)
    rows = midis.select(group.alias("group"), F.col("midi_id").alias("id"), *blocks.TABLE_COLUMNS["midi"])
    if count > 1:
        tasks = per_round * ceil(count / _MIDIS_PER_TASK / per_round)
        rows = rows.repartition(tasks, "group", F.substring("id", 2, 1)).sortWithinPartitions("group")
    return rows.mapInArrow(lambda batches: pack_midis(searcher.value, batches), schemas.BLOCKS)


def pair_cost(plan: SearchPlan) -> int:
    """Say roughly what a window costs under a plan, against one that the descriptors screen."""
    return 4000 if plan.keep >= 1 else 1 if plan.tier.drops_pairs else 10


def search_tiles(
    midis: Blocks,
    recordings: Blocks,
    searcher: "Broadcast[Searcher]",
    plan: SearchPlan,
    done: Accumulator | None = None,
) -> DataFrame:
    """Give each tile's own nearest for each MIDI file. `done` counts the pairs of files, as tiles end."""
    settings, slots = searcher.value.settings, cores(midis.frame.sparkSession)
    work = midis.size * recordings.size * pair_cost(plan)
    tiles_wanted = slots * min(ceil(work / _PAIRS_WORTH_A_TILE / slots), _TILES_PER_CORE)
    columns = max(ceil(recordings.size / settings.windows_per_tile), 1)
    rows = max(min(max(ceil(midis.size / settings.midis_per_tile), ceil(tiles_wanted / columns)), midis.size), 1)
    heard = recordings.frame.select("block")
    in_place = recordings.is_stored and (columns == 1 or heard.rdd.getNumPartitions() >= columns)
    heard = heard.coalesce(columns) if in_place else heard.repartition(columns)
    written = midis.frame.select("block").repartition(rows)

    # A tile needs each block once, so a block is joined only to the first one of the other side's partition.
    heard, written = (
        frame.select(F.col("block").alias(name), _is_first().alias(f"first_{name}"))
        for frame, name in ((heard, "recordings"), (written, "midis"))
    )
    # Without the hint Spark might broadcast one side, through the driver, and make too few tasks.
    tiles = heard.hint("shuffle_replicate_nl").join(written, F.expr("first_recordings or first_midis"), "cross")
    tiles = tiles.selectExpr("if(first_recordings, midis, null) midis", "if(first_midis, recordings, null) recordings")
    return tiles.mapInPandas(partial(_search_tile, searcher, plan, done), schemas.PAIR)


def keep_best(pairs: DataFrame, plan: SearchPlan) -> DataFrame:
    """Keep each MIDI file's candidates, with their `rank` and whether the judge is to `verify` them."""
    distance = F.col("hash_distance")
    # The strong pairs come first, so a running count has them all by the time that it matters.
    strong = F.least(F.count_if(plan.is_strong(distance)).over(_nearest_first()), F.lit(MOST_CANDIDATES))
    ranked = pairs.withColumns({"rank": F.row_number().over(_nearest_first()), "strong": strong})
    verify = plan.is_worth_verifying(distance, F.col("rank"), F.col("audio_count"))
    bar = F.when(verify & plan.needs_a_glance(distance, F.col("rank")), plan.tier.glance_bar).otherwise(0.0)
    best = ranked.where(F.col("rank") <= plan.top_k + F.col("strong"))
    return best.withColumns({"verify": verify, "glance_bar": bar}).select(*schemas.names(schemas.CANDIDATES))


def ranked_again(candidates: DataFrame) -> DataFrame:
    """Fill in the `rank` and the orders to the judge of candidates that were kept without them."""
    return with_orders(candidates.withColumn("rank", F.row_number().over(_nearest_first())))


def _nearest_first() -> Any:
    ordered = Window.partitionBy("midi_id").orderBy("hash_distance", "audio_id")
    return ordered.rowsBetween(Window.unboundedPreceding, Window.currentRow)


def _is_first() -> Column:
    return F.monotonically_increasing_id() % (1 << 33) == 0  # its low 33 bits count the rows of a partition


def _search_tile(
    searcher: "Broadcast[Searcher]", plan: SearchPlan, done: Accumulator | None, batches: Iterator[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    sides: dict[str, list[pa.RecordBatch]] = {"midis": [], "recordings": []}
    for batch in batches:
        for name, held in sides.items():
            held += map(blocks.from_bytes, batch[name].dropna())
    if not all(sides.values()):
        return
    midis, recordings = map(Files.of, sides.values())
    found = pd.DataFrame(blocks.search_tile(midis, recordings, searcher.value, plan))
    if len(found):
        yield found
    if done is not None:
        done.add(len(midis.ids) * len(recordings.ids))
