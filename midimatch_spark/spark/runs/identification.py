"""Many probes against many recordings, in tiles: for folders of queries, and for finding duplicates."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from math import ceil
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.lookup.library import Library
from midimatch_spark.lookup.probes import Probe, probes_of_file, probes_of_stored
from midimatch_spark.media.analysis_files import NotAnAnalysis, refuse_as_query
from midimatch_spark.media.arrays import pack_arrays, unpack_arrays
from midimatch_spark.searching.hits import Hit
from midimatch_spark.songs.groups import groups_of
from midimatch_spark.sources.items import Source, items_of
from midimatch_spark.sources.remote import Connections
from midimatch_spark.spark.inputs.presence import with_audio_path
from midimatch_spark.spark.inputs.reach import reach_of_files, with_content
from midimatch_spark.spark.runs.hashing import stored_features
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.versions import from_arrow, partitioned_by_number
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

_PROBES = "query string, probe binary, reason string"
_HITS = "query string, audio_id string, log_odds double, offset_s double, semitones int, speed double"
_BLOCK_HASHES, _BLOCK_PROBES = 400_000, 1000  # with their features, 70 MB and 40 MB
_DUPLICATES_PLACED = 24
_SAME_MUSIC = 5  # log odds; every pair of a store is a chance for a false link, and one link joins two groups


def query_probes(store: SparkStore, files: DataFrame, timeout_s: int) -> DataFrame:
    """Make the probes of each listed file, or give the `reason` why it has none."""
    reach, tasks = reach_of_files(files), 4 * cores(store.spark)
    work = partial(_probe_files, store.spark.sparkContext.broadcast(store.hasher), timeout_s, reach.connections)
    return map_rows(with_content(files, reach, lambda rows: rows.repartition(tasks)), work, _PROBES)


def best_hits(store: SparkStore, probes: DataFrame) -> DataFrame:
    """Find, for each query that has probes, its likeliest place among the store's audio."""
    hits = _search(store, probes.where("probe is not null"), copies=False)
    order = F.row_number().over(Window.partitionBy("query").orderBy(F.desc("log_odds"), "audio_id"))
    paths = store.table("recordings").select("audio_id", "paths")
    best = hits.withColumn("n", order).where("n = 1").persist()
    return with_audio_path(best.join(paths, "audio_id"))


def duplicates(store: SparkStore) -> DataFrame:
    """Make a row for each file that has an identical copy, or shares a stretch of sound with another."""
    probes = map_rows(_recordings(store).repartition(4 * cores(store.spark)), _probe_stored, _PROBES).persist()
    groups = groups_of(
        [
            (a, b)
            for a, b in _search(store, probes, copies=True)
            .where("query != audio_id")
            .select("query", "audio_id")
            .distinct()
            .collect()
        ]
    )
    probes.unpersist()
    named = pa.table({"audio_id": pa.array(groups, pa.string()), "group_id": pa.array(groups.values(), pa.string())})
    rows = _audio(store).join(from_arrow(store.spark, named), "audio_id", "left")
    group = F.coalesce("group_id", "audio_id").alias("group_id")
    rows = rows.where(F.col("group_id").isNotNull() | (F.size("paths") > 1))
    return rows.select(group, "audio_id", F.explode("paths").alias("audio_path"), "duration_s")


def _audio(store: SparkStore) -> DataFrame:
    """An analysis has no samples to compare, so it is left out."""
    return store.table("recordings").where("kind = 'audio'")


def _recordings(store: SparkStore) -> DataFrame:
    features = stored_features(store, "audio").dropDuplicates(["audio_id"])
    return _audio(store).select("audio_id", "hashes").join(features, "audio_id")


def _search(store: SparkStore, probes: DataFrame, *, copies: bool) -> DataFrame:
    def blocks(rows: DataFrame, key: str, count: int, name: str) -> DataFrame:
        numbered = rows.groupBy(F.pmod(F.xxhash64(key), F.lit(count)).cast("int").alias("n"))
        gathered = numbered.agg(F.array_sort(F.collect_list(F.struct(*rows.columns))).alias(name))
        return partitioned_by_number(gathered, count, "n").drop("n")

    size = _audio(store).agg(F.sum(F.size("hashes"))).collect()[0][0]
    count, wanted = probes.count(), ceil(size / _BLOCK_HASHES)
    queries = blocks(
        probes.select("query", "probe"),
        "query",
        max(ceil(count / _BLOCK_PROBES), ceil(cores(store.spark) / wanted)),
        "probes",
    )
    tiles = queries.hint("shuffle_replicate_nl").crossJoin(blocks(_recordings(store), "audio_id", wanted, "recordings"))
    return map_rows(tiles, partial(_search_tiles, store.hasher.space, copies), _HITS)


def _search_tiles(space: HashSpace, copies: bool, tiles: Iterator[Any]) -> Iterator[Row]:
    for rows, recordings in tiles:
        hashes = [np.asarray(recording["hashes"], np.int64).view(np.uint64) for recording in recordings]
        library = Library(space, hashes, [recording["features"] for recording in recordings].__getitem__)
        for query, mine in groupby(rows, itemgetter("query")):
            unpacked = (unpack_arrays(row["probe"]) for row in mine)
            probes = sorted((Probe(float(start_s), *arrays) for start_s, *arrays in unpacked), key=itemgetter(0))
            for hit in _copies(library, probes) if copies else [library.identify(probes)]:
                yield hit._asdict() | {"query": query, "audio_id": recordings[hit.recording]["audio_id"]}


def _copies(library: Library, probes: list[Probe]) -> Iterator[Hit]:
    """Hits until a few have failed. A copy is in its own key, or next to it if it is tuned near a quarter tone."""
    for probe in probes:
        failures = 0
        for hit in library.hits(probe, keys=3, placed=_DUPLICATES_PLACED):
            if hit.log_odds >= _SAME_MUSIC:
                yield hit
            elif (failures := failures + 1) == 3:
                break


def _packed(query: str, probes: list[Probe]) -> list[Row]:
    return [{"query": query, "probe": pack_arrays(np.array(probe.start_s), *probe[1:])} for probe in probes]


def _probe_stored(recordings: Iterator[Any]) -> Iterator[Row]:
    for audio_id, hashes, features in recordings:
        yield from _packed(audio_id, probes_of_stored(hashes.view(np.uint64), features))


def _probe_files(hasher: Any, timeout_s: int, connections: Connections, files: Iterator[Any]) -> Iterator[Row]:
    for file in files:
        share = {"shard": max(file.shard, 0), "shards": file.shards}
        for path, source, reason in items_of(
            "audio", file.file, file.content, **share, connections=connections, analyses=True
        ):
            try:
                if reason:
                    raise UnusableFile(reason)
                if source is not None:
                    yield from _packed(path, isolated(hasher.value, timeout_s).call(_probes_of_query, path, source))
            except NotAnAnalysis:
                continue
            except UnusableFile as error:
                yield {"query": path, "reason": str(error)}


def _probes_of_query(hasher: HasherFile, path: str, source: Source) -> list[Probe]:
    refuse_as_query(path, source)
    return probes_of_file(hasher, source)
