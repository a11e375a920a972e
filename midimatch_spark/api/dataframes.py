"""The stages as functions on Spark's DataFrames. They use no store, and so keep no checkpoints."""

from collections.abc import Sequence

import pyarrow as pa

from midimatch_spark.engines.spark.engine import DataFrame, SparkEngine, SparkSession
from midimatch_spark.engines.spark.versions import from_arrow
from midimatch_spark.errors import InputError
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.paths import Paths, as_texts
from midimatch_spark.stages import blocks, files, hashing, kin, listing, ranking
from midimatch_spark.stages import rerank as rerank_stage
from midimatch_spark.stages import search as search_stage
from midimatch_spark.stages.narrow import among
from midimatch_spark.store import schemas

_NO_FEATURES = (
    "Pass what `distinct_files` gave. A store keeps features apart from its tables: for one, run `midimatch rerank`."
)


def list_files(spark: SparkSession, paths: Paths, side: Side) -> DataFrame:
    """List the files under `paths`, a row for each or for each shard of a large zip. `side` is "midi" or "audio"."""
    engine = SparkEngine(lambda: spark)
    return from_arrow(engine.spark, listing.list_files(engine, as_texts(paths), side))


def hash_files(files: DataFrame, side: Side, hasher: HasherFile, settings: Settings | None = None) -> DataFrame:
    """Hash files. Each file, archive member or track gets a row with its `status`: hashed, rejected or skipped."""
    _require(files, "files", schemas.names(schemas.LISTING)[:-1], "Pass what `list_files` gave.")
    engine = _engine_of(files)
    listed = engine.collect(files, schemas.LISTING)
    stage = hashing.Hashing(engine, side, hasher, settings or Settings(), engine.reach(listed["file"].to_pylist()))
    is_large = stage.is_large(listed)
    hashed = stage.in_place(listed.filter(~is_large))
    if not is_large.any():
        return hashed
    unpacked = stage.unpack(listed.filter(is_large)).localCheckpoint()  # it is read twice
    return hashed.unionByName(stage.unpacked(unpacked, engine.collect(unpacked.where("part = 0"), hashing.ITEM)))


def distinct_files(hashed: DataFrame, side: Side) -> DataFrame:
    """Fold copies into the `midis` or `recordings` table, with the `features` that the re-rank needs."""
    _require(hashed, "hashed", ["id", "path", "status", "hashes", "features"], "Pass what `hash_files` gave.")
    engine = _engine_of(hashed)
    paths = files.paths_by_id(engine.collect(hashed, "id string, path string, status string"))
    columns = f"{schemas.CONTENT}, {schemas.NAMES}" if side == "audio" else schemas.CONTENT
    return files.distinct_files(engine, hashed, side, paths, dict.fromkeys(paths, 0), columns)


def search(midis: DataFrame, recordings: DataFrame, hasher: HasherFile, settings: Settings | None = None) -> DataFrame:
    """Make the `candidates` table: the nearest `top_k` recordings to each MIDI file, and all that are strong."""
    engine = _engine_of(midis)
    searcher = hasher.searcher((settings or Settings()).search)
    shared = engine.share(searcher)
    midi_ids = engine.collect(midis, "midi_id string, batch int")
    audio_ids = engine.collect(
        recordings.selectExpr("*", "size(hashes) count"), "audio_id string, batch int, count int"
    )
    windows = blocks.count_windows(audio_ids["count"].to_numpy(), searcher)
    queries = search_stage.Packed(search_stage.pack(engine, "midi", midis, midi_ids, shared), len(midi_ids))
    targets = search_stage.Packed(search_stage.pack(engine, "audio", recordings, audio_ids, shared), windows)
    return search_stage.search(engine, queries, midi_ids, targets, shared, searcher.plan(len(audio_ids), windows))


def rerank(
    candidates: DataFrame, midis: DataFrame, recordings: DataFrame, hasher: HasherFile, settings: Settings | None = None
) -> DataFrame:
    """Make the `matches` table. `midis` and `recordings` are as `distinct_files` gives them.

    The confidences and q-values are for a search among all of both. Only the given candidates are judged.
    """
    settings = settings or Settings()
    _require(candidates, "candidates", schemas.names(schemas.PAIR), "Pass what `search` gave.")
    _require(midis, "midis", ["midi_id", "paths", "duration_s", "features"], _NO_FEATURES)
    _require(recordings, "recordings", ["audio_id", "paths", "duration_s", "features"], _NO_FEATURES)
    engine = _engine_of(candidates)
    midi_files = _files(engine, midis, "midi_id")
    audio_files = _files(engine, recordings, "audio_id")
    pairs = engine.collect(candidates, schemas.CANDIDATES)
    for name, unstated in (("verify", True), ("glance_bar", 0.0)):
        pairs = pairs.set_column(pairs.column_names.index(name), name, pairs[name].fill_null(unstated))
    pairs = among(among(rerank_stage.to_judge(pairs, settings), midi_files, ["midi_id"]), audio_files, ["audio_id"])
    features = rerank_stage.FeatureRows(midis, "midi_id"), rerank_stage.FeatureRows(recordings, "audio_id")
    judged = engine.collect(rerank_stage.judge_pairs(engine, pairs, *features, hasher, settings), schemas.JUDGED)
    kinships = schemas.as_table([], schemas.KINSHIP)
    if len(rivals := ranking.to_compare(judged)):
        hashed = midis.withColumnRenamed("midi_id", "id")
        kinships = kin.kinships(engine, rivals, hashed, hasher, settings.hash.timeout_s)
    acceptance = hasher.acceptance(settings.rerank)
    standings = ranking.weighed(judged, kinships, ranking.Searched(len(midi_files), audio_files), acceptance)
    size = acceptance.size_of(audio_files["duration_s"])
    return from_arrow(
        engine.spark, ranking.ranked_matches(judged, standings, (midi_files, audio_files), acceptance, size)
    )


def _engine_of(frame: DataFrame) -> SparkEngine:
    return SparkEngine(lambda: frame.sparkSession)


def _files(engine: SparkEngine, frame: DataFrame, key: str) -> pa.Table:
    schema = f"{key} string, paths array<string>, duration_s double, track_id string"
    return ranking.with_first_path(engine.collect(frame, schema))


def _require(frame: DataFrame, argument: str, columns: Sequence[str], advice: str) -> None:
    if lacking := [name for name in columns if name not in frame.columns]:
        raise InputError(f"`{argument}` has no column {', '.join(lacking)}. {advice}")
