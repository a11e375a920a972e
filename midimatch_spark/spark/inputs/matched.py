"""Bring matches together with their MIDI file and their recording, for work that needs the recording's own file."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, groupby
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.aggregates import track_file
from midimatch_spark.media.analysis_files import Hdf5Tracks, open_tracks, recording_id
from midimatch_spark.media.isolation import Isolated, progressing
from midimatch_spark.reranking.judge import Verdict
from midimatch_spark.sources.archives import SEPARATOR
from midimatch_spark.sources.collection import is_archive, is_container
from midimatch_spark.sources.items import IN_CONTAINER, Item, Source, items_of
from midimatch_spark.sources.remote import GONE, Connections
from midimatch_spark.spark.inputs import chunks
from midimatch_spark.spark.inputs.reach import reach_of_files, with_content
from midimatch_spark.spark.runs.hashing import stored_features
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.hashing import TASKS_PER_CORE
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

# (the hasher, the recording's file, its rows) to result rows. It runs in the isolated child.
Work = Callable[[Any, Source, list[Row]], list[Row]]
VERDICT = Verdict._fields[:7]  # the columns of `matches` from which a pair is aligned
_FETCHED = f"audio_path string, {chunks.COLUMNS}, problem string"
_TRACKS_AT_ONCE = 64  # of an aggregate: 16 MB
_MISSING = "no longer in its archive"


def accepted_matches(store: SparkStore) -> list[Row]:
    """Read the accepted rows of `matches` onto the driver, in a fixed order. A local store needs no Spark for it."""
    columns = list(dict.fromkeys(["midi_id", "audio_id", "audio_path", "log_odds", *VERDICT]))
    rows = store.arrow("matches", columns, ("accepted", [True]))
    return sorted(rows.to_pylist(), key=lambda row: (row["audio_id"], row["midi_id"]))


def with_midi(store: SparkStore, matches: DataFrame, midi_ids: Sequence[str] | None = None) -> DataFrame:
    """Add `midi`, the file's bytes. Less of the store is read if the `midi_ids` are given."""
    files = stored_features(store, "midi", ids=midi_ids).join(matches, "midi_id", "semi").dropDuplicates(["midi_id"])
    return matches.join(files.withColumnRenamed("features", "midi"), "midi_id")


def verdict_of(match: Row) -> Verdict:
    """Read what the re-rank found from a row of `matches`."""
    return Verdict(*(match[name] for name in VERDICT))._replace(semitones=int(match["semitones"]))


def map_recordings(rows: DataFrame, work: Work, schema: str, hasher: HasherFile, timeout_s: int) -> DataFrame:
    """Read each `audio_path` once, for all of its rows. If that fails, they come back with a `reason`.

    An analysis comes as its own file. A track of an aggregate comes as an HDF5 file of that track alone.
    One task reads an archive, once, and deals its recordings out to all cores.
    """
    spark, columns = rows.sparkSession, rows.columns
    tasks, shared = TASKS_PER_CORE * cores(spark), spark.sparkContext.broadcast(hasher)
    container = F.regexp_extract("audio_path", IN_CONTAINER, 1)
    rows = rows.withColumn("file", F.when(container != "", container).otherwise(F.col("audio_path")))
    reach = reach_of_files(rows)
    rows = rows.withColumn("fetched", (F.col("file") != F.col("audio_path")) | reach.needs_hadoop())
    files = rows.where("fetched").groupBy("file").agg(F.collect_set("audio_path").alias("wanted"))
    files = with_content(files, reach, lambda files: files.repartition(tasks))
    fetched = map_rows(files, partial(_fetch_all, shared, timeout_s, reach.connections), _FETCHED)
    both = rows.drop("file").unionByName(fetched, allowMissingColumns=True).repartition(tasks, "audio_path")
    each = partial(_each_recording, shared, work, timeout_s, reach.connections, columns)
    return map_rows(both.sortWithinPartitions("audio_path", F.asc_nulls_first("part")), each, schema)


def _fetch_all(hasher: Any, timeout_s: int, connections: Connections, files: Iterator[Any]) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    for file in files:
        missing, reason = set(file.wanted), _MISSING
        for item in _wanted_items(file, connections, child):
            if item.path not in missing:  # the container itself has failed
                reason = item.reason or reason
            elif item.source is None:
                yield {"audio_path": item.path, "part": 0, "problem": item.reason or "no longer a recording"}
            else:
                yield from ({"audio_path": item.path} | chunk for chunk in chunks.chunks_of(item.source))
            missing.discard(item.path)
        yield from ({"audio_path": path, "part": 0, "problem": reason} for path in missing)


def _wanted_items(file: Any, connections: Connections, child: Isolated) -> Iterator[Item]:
    whole, tracks = set(), defaultdict(list)
    for path in file.wanted:
        holder, _, name = path.rpartition(SEPARATOR)
        if is_container(holder) and not is_archive(holder):
            tracks[holder].append(name)
        else:
            whole.add(path)
    for item in items_of(
        "audio", file.file, file.content, only=whole | set(tracks), connections=connections, analyses=True
    ):
        if item.source is None or item.path not in tracks:
            yield item
            continue
        try:
            numbers = child.call(_track_numbers, item.source, set(tracks[item.path]))
            for first in range(0, len(numbers), _TRACKS_AT_ONCE):
                yield from child.call(_track_files, item, numbers[first : first + _TRACKS_AT_ONCE])
        except UnusableFile as error:
            yield Item(item.path, reason=str(error))


def _track_numbers(_: Any, source: Source, names: set[str]) -> list[int]:
    with open_tracks(source) as tracks:
        return [number for number, name in enumerate(tracks.names()) if name in names]


def _track_files(_: Any, aggregate: Item, numbers: list[int]) -> list[Item]:
    assert aggregate.source is not None
    with open_tracks(aggregate.source) as tracks:
        assert isinstance(tracks, Hdf5Tracks)
        return [Item(aggregate.path + SEPARATOR + tracks.name(n), track_file(tracks, n)) for n in progressing(numbers)]


def _each_recording(
    hasher: Any, work: Work, timeout_s: int, connections: Connections, columns: list[str], rows: Iterator[Any]
) -> Iterable[Row]:
    """A recording's own rows come first, and then its chunks if it has been fetched."""
    child = isolated(hasher.value, timeout_s)
    for path, group in groupby(rows, lambda row: row.audio_path):
        mine, chunk, fetched = [], None, False
        for row in group:
            if row.fetched is None:
                chunk = row
                break
            mine.append({name: getattr(row, name) for name in columns})
            fetched = row.fetched
        try:
            with ExitStack() as open_until_done:
                if chunk and not chunk.problem:
                    item = Item(path, open_until_done.enter_context(chunks.put_together(chain([chunk], group))))  # noqa: B031
                elif fetched:
                    item = Item(path, reason=chunk.problem if chunk else GONE)
                else:
                    item = next(items := items_of("audio", path, connections=connections, analyses=True))
                    open_until_done.callback(items.close)
                if item.source is None:
                    raise UnusableFile(item.reason or "no longer a recording")
                yield from child.call(_work_if_unchanged, work, item.source, mine)
        except UnusableFile as error:
            yield from (row | {"reason": str(error)} for row in mine)


def _work_if_unchanged(hasher: HasherFile, work: Work, source: Source, rows: list[Row]) -> list[Row]:
    if rows[0].get("audio_id") and recording_id(source) != rows[0]["audio_id"]:
        raise UnusableFile("changed since it was hashed. Run `midimatch match` again.")
    return work(hasher, source, rows)
