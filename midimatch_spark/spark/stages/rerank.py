"""Judge each candidate, and rank and accept the pairs.

A task takes a block of MIDI files and holds them while the recordings that any of them wants go by. So each MIDI file
is read once, and each recording travels once to each block.
"""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from math import ceil
from typing import Any

from pyspark import Accumulator, Broadcast
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.reranking.acceptance import Acceptance, e_value
from midimatch_spark.settings import Settings
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.columns import require_columns, with_null_columns, with_orders
from midimatch_spark.spark.versions import partitioned_by_number, to_arrow
from midimatch_spark.spark.worker import broadcast_once, map_rows
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.judging import Case, Docket, Kept

_MIDIS_PER_BLOCK = 100  # on average. A worker holds about 2 MB for each.
_NO_FEATURES = (
    "Pass what `distinct_files` gave. A store keeps features apart from its tables: for one, run `midimatch rerank`."
)


def rerank(
    candidates: DataFrame, midis: DataFrame, recordings: DataFrame, hasher: HasherFile, settings: Settings | None = None
) -> DataFrame:
    """Make the `matches` table. `midis` and `recordings` are as `distinct_files` gives them.

    Each `e_value` is for a search among all of `recordings`.
    """
    settings = settings or Settings()
    require_columns(candidates, "candidates", schemas.names(schemas.PAIR), "Pass what `search` gave.")
    for frame, name, key in ((midis, "midis", "midi_id"), (recordings, "recordings", "audio_id")):
        require_columns(frame, name, [key, "paths", "duration_s", "features"], _NO_FEATURES)
    midis, recordings = (with_null_columns(frame, "embedding") for frame in (midis, recordings))
    judged = judge_pairs(best_candidates(candidates, settings), midis.count(), midis, recordings, hasher, settings)
    acceptance = hasher.acceptance(settings.rerank)
    size = acceptance.size_of(to_arrow(recordings.select("duration_s"))["duration_s"])
    return ranked_matches(judged, midis, recordings, size, acceptance)


def best_candidates(candidates: DataFrame, settings: Settings) -> DataFrame:
    """Choose the pairs that get a verdict, as rows of `schemas.CASE`."""
    chosen = candidates.where(F.col("rank") <= settings.rerank.top) if settings.rerank.top else candidates
    return with_orders(chosen).select(*schemas.names(schemas.CASE))


def judge_pairs(
    pairs: DataFrame,
    midi_count: int,
    midis: DataFrame,
    recordings: DataFrame,
    hasher: HasherFile,
    settings: Settings,
    done: Accumulator | None = None,
) -> DataFrame:
    """Give each pair a verdict, or the `reason` why its MIDI file could not be judged.

    Only the pairs to `verify` need their files' features. They have about `midi_count` MIDI files, and `done` counts
    them as each task ends.
    """
    spark = pairs.sparkSession
    blocks = cores(spark) * max(ceil(midi_count / _MIDIS_PER_BLOCK / cores(spark)), 1)
    rows = pairs = pairs.withColumn("block", F.pmod(F.hash("midi_id"), F.lit(blocks)))
    for files, key in ((midis, "midi_id"), (recordings, "audio_id")):
        # The ids go to the features. The other way round, every recording's would be shuffled, wanted or not.
        wanted = F.broadcast(pairs.where("verify").groupBy(key).agg(F.collect_set("block").alias("blocks")))
        features = files.join(wanted, key).select(key, "features", "embedding", F.explode("blocks").alias("block"))
        rows = rows.unionByName(features, allowMissingColumns=True)
    # MIDI files have no audio_id, so they come first. Then each recording's features come before its pairs.
    rows = partitioned_by_number(rows, blocks, "block").sortWithinPartitions("audio_id", F.col("features").isNull())
    work = partial(_judge_block, broadcast_once(spark, hasher), settings, done)
    return map_rows(rows, work, schemas.JUDGED)


def ranked_matches(
    judged: DataFrame, midis: DataFrame, recordings: DataFrame, size: int, acceptance: Acceptance
) -> DataFrame:
    """Make the `matches` table from verdicts, for a store of this `Acceptance.size_of`."""
    matches = judged.where(F.col("reason").isNull()).withColumn("e_value", e_value(F.col("p_value"), size))
    if "track_id" not in recordings.columns:
        recordings = recordings.withColumn("track_id", F.lit(None).cast("string"))
    for files, side, more in ((midis, "midi", ()), (recordings, "audio", ("track_id",))):
        first_path = F.col("paths")[0].alias(f"{side}_path")
        matches = matches.join(files.select(f"{side}_id", first_path, "duration_s", *more), f"{side}_id")
        matches = matches.withColumn(f"{side}_end_s", F.least(f"{side}_end_s", "duration_s")).drop("duration_s")
    order = Window.partitionBy("midi_id").orderBy(F.desc("log_odds"), "hash_distance", "audio_id")
    accepted = acceptance.accepts(F.col("confidence"), F.col("p_value"), size)
    return matches.withColumns({"rank": F.row_number().over(order), "accepted": accepted}).select(*schemas.MATCHES)


def _judge_block(
    hasher: "Broadcast[HasherFile]", settings: Settings, done: Accumulator | None, rows: Iterator[Any]
) -> Iterator[Row]:
    docket = Docket(hasher.value, settings)
    for audio_id, group in groupby(rows, lambda row: row.audio_id):
        features, cases = None, []
        for row in group:
            if audio_id is None:
                docket.midis[row.midi_id] = Kept(row.features, row.embedding or b"")
            elif row.features is not None:
                features = Kept(row.features, row.embedding or b"")
            elif not row.verify:
                yield docket.unverified(audio_id, Case.of(row))
            elif row.midi_id in docket.midis:
                cases.append(Case.of(row))
        if features is None:
            continue
        yield from docket.verified(audio_id, features, cases)
        if done is not None:
            done.add(len(cases))
    docket.close()
