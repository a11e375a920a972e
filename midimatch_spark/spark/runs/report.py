"""What the report shows of a store: totals over all of it, and a bounded sample of its rows."""

import re
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.isolation import progressing
from midimatch_spark.report.page import BINS, MEDIA, render_page
from midimatch_spark.report.parts import part_rows
from midimatch_spark.report.previews import FILES, preview
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.items import Source
from midimatch_spark.spark.inputs.matched import verdict_of
from midimatch_spark.spark.runs.pairs import described, map_pairs
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.shown_paths import shown_paths
from midimatch_spark.store.storage import Storage

_PREVIEWS = ", ".join(["midi_id string, audio_id string, reason string", *(f"{name} binary" for name in FILES)])
_EXAMPLES = 20  # for each cause of rejection
_CAUSES = 50
_PREVIEWS_AT_ONCE = 50  # some tens of megabytes for the driver
INDEX = "index.html"


def write_report(store: SparkStore, out: Storage, count: int, settings: Settings) -> None:
    """Write the pictures and sounds of up to `count` matches, and then the page."""
    chosen = described(store, sample(store, count)).cache()
    matches = {
        (row.midi_id, row.audio_id): row.asDict() | {"parts": part_rows(row.parts_heard, row.parts_unheard)}
        for row in chosen.collect()
    }
    previews = map_pairs(
        store, chosen, matches.values(), partial(_previews, settings), _PREVIEWS, settings.hash.timeout_s
    )
    for row in previews.repartition(len(matches) // _PREVIEWS_AT_ONCE + 1).toLocalIterator():
        matches[row.midi_id, row.audio_id]["reason"] = row.reason
        for name, suffix in () if row.reason else FILES.items():
            out.write(f"{MEDIA}/{row.midi_id}-{row.audio_id}-{name}.{suffix}", bytes(row[name]))
    chosen.unpersist()
    page = totals(store) | {"matches": list(matches.values())}
    _shorten_paths(store, page)
    out.write(INDEX, render_page(page).encode())


def _shorten_paths(store: SparkStore, page: dict[str, Any]) -> None:
    """Leave no absolute path in the page's data."""
    stages: dict[Side, tuple[str, ...]] = {"midi": ("hash-midi", "rerank"), "audio": ("hash-audio",)}
    for side, column in zip(stages, ("midi_path", "audio_path"), strict=True):
        groups = [group for group in page["rejects"] if group["stage"] in stages[side]]
        paths = {match[column] for match in page["matches"]} | {path for group in groups for path in group["paths"]}
        shown = shown_paths(store, side, paths)
        for group in groups:
            group["paths"], group["cause"] = [shown[path] for path in group["paths"]], _no_folders(group["cause"])
        for match in page["matches"]:
            match[column], match["reason"] = shown[match[column]], _no_folders(match.get("reason"))


def _no_folders(reason: str | None) -> str | None:
    """A decoder's message may quote a path."""
    return reason and re.sub(r"(?<![\w/])(\w+:/)?/(?:[^/:'\"]+/)+", "", reason)


def worth_showing(store: SparkStore) -> DataFrame:
    """Select every accepted pair, and each other MIDI file's best try."""
    return store.table("matches").where("accepted or rank = 1")


def sample(store: SparkStore, count: int) -> DataFrame:
    """Take up to `count` pairs, in turn from each tenth of the confidence so that the doubtful ones are there too."""
    tenth = "least(floor(confidence * 10), 9)"
    turn = F.expr(f"row_number() over (partition by {tenth} order by xxhash64(midi_id, audio_id))")
    return worth_showing(store).withColumn("turn", turn).orderBy("turn", F.desc("confidence")).limit(count).drop("turn")


def totals(store: SparkStore) -> dict[str, Any]:
    """Sum up the whole store for the page: its stages, the spread of the confidence, and the rejects."""
    bins = worth_showing(store).groupBy(F.least(F.floor(F.col("confidence") * BINS), F.lit(BINS - 1))).count()
    counts = {row[0]: row[1] for row in bins.collect()}
    # Reasons of one kind differ in what they quote and in their numbers.
    cause = F.regexp_replace(F.regexp_replace("reason", r" \(.*\)", ""), r"(?<=too short: )[\d.]+|^[\d,]+", "…")
    rejects = store.table("rejects").withColumn("cause", cause)
    rejects = rejects.withColumn("n", F.expr("row_number() over (partition by stage, cause order by path)"))
    examples = F.array_sort(F.collect_list(F.when(F.col("n") <= _EXAMPLES, F.col("path"))))
    groups = rejects.groupBy("stage", "cause").agg(F.count("*").alias("count"), examples.alias("paths"))
    return {
        "store": PurePosixPath(store.storage.root).name,
        "hasher": PurePosixPath(store.manifest.hasher.name).name,
        "threshold": store.manifest.settings["rerank"]["threshold"],
        "stages": [
            {"name": name, "counts": state.counts, "seconds": state.seconds}
            for name, state in store.manifest.stages().items()
        ],
        "histogram": [counts.get(n, 0) for n in range(BINS)],
        "rejects": [row.asDict() for row in groups.orderBy(F.desc("count"), "cause").limit(_CAUSES).collect()],
    }


def _previews(settings: Settings, file: HasherFile, source: Source | Analysis, matches: list[Row]) -> list[Row]:
    rows = []
    for match in progressing(matches):
        try:
            rows.append(match | preview(source, match["midi"], verdict_of(match), match["accepted"], settings, file))
        except UnusableFile as error:
            rows.append(match | {"reason": str(error)})
    return rows
