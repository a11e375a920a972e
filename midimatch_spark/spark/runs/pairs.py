"""Work on each recording's matches, whichever kind it is. An analysis is in the store, so its file is not read."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.sources.items import Source
from midimatch_spark.spark.inputs.matched import map_recordings, with_midi
from midimatch_spark.spark.inputs.presence import with_audio_path
from midimatch_spark.spark.runs.hashing import stored_features
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.versions import from_arrow
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

# (the store's hasher, the recording, its matches) to result rows. It runs in the isolated child.
PairWork = Callable[[HasherFile, Source | Analysis, list[Row]], list[Row]]
_TASKS_PER_CORE = 4  # so that no core waits long for the last


def described(store: SparkStore, matches: DataFrame) -> DataFrame:
    """Add each recording's `kind`, `track_id`, `artist` and `title`, and point `audio_path` to a copy that exists."""
    recordings = store.table("recordings").select("audio_id", "kind", "track_id", "artist", "title", "paths")
    rows = matches.drop("track_id").join(recordings, "audio_id")
    return with_audio_path(rows) if store.manifest.hash_audio.counts.get("copies") else rows.drop("paths")


def map_pairs(
    store: SparkStore, matches: DataFrame, listed: Collection[Row], work: PairWork, schema: str, timeout_s: int
) -> DataFrame:
    """Do `work` on `described` matches, which gain `midi`. Those of an unusable recording come back with a `reason`.

    `listed` has the two ids and the `kind` of each match, so that only their parts of the store are read.
    """
    analysed = sorted({match["audio_id"] for match in listed if match["kind"] == "analysis"})
    matches = with_midi(store, matches, sorted({match["midi_id"] for match in listed}))
    if not analysed:
        return map_recordings(matches, work, schema, store.hasher, timeout_s)
    features = stored_features(store, "audio", ids=analysed)
    features = features.join(from_arrow(store.spark, pa.table({"audio_id": analysed})), "audio_id", "semi")
    rows = matches.join(features.dropDuplicates(["audio_id"]), "audio_id")
    rows = rows.repartition(_TASKS_PER_CORE * cores(store.spark), "audio_id").sortWithinPartitions("audio_id")
    done = map_rows(
        rows, partial(_each_analysis, store.spark.sparkContext.broadcast(store.hasher), work, timeout_s), schema
    )
    if all(match["kind"] == "analysis" for match in listed):
        return done
    return done.unionByName(map_recordings(matches.where("kind != 'analysis'"), work, schema, store.hasher, timeout_s))


def _each_analysis(hasher: Any, work: PairWork, timeout_s: int, rows: Iterator[Any]) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    for _, group in groupby(rows, lambda row: row.audio_id):
        matches = [row._asdict() for row in group]
        try:
            yield from child.call(work, Analysis.from_bytes(bytes(matches[0]["features"])), matches)
        except UnusableFile as error:
            yield from (match | {"reason": str(error)} for match in matches)
