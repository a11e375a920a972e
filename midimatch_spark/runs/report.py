"""What the report shows of a store: totals over all of it, and a bounded sample of its rows."""

import re
from collections import defaultdict
from functools import partial
from math import floor
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.isolation import progressing
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.report.page import BINS, MEDIA, render_page
from midimatch_spark.report.parts import part_rows
from midimatch_spark.report.previews import FILES, preview
from midimatch_spark.runs.pairs import VERDICT, described, midi_lookup, on_recordings, verdict_of
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.narrow import ranks_within
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.shown_paths import shown_paths
from midimatch_spark.store.storage import Storage

_PREVIEWS = ", ".join(
    ["midi_id string, audio_id string, audio_path string, reason string", *(f"{name} binary" for name in FILES)]
)
_EXAMPLES = 20  # for each cause of rejection
_CAUSES = 50
_PREVIEWS_AT_ONCE = 50  # some tens of megabytes for the driver
INDEX = "index.html"


def write_report(store: WorkingStore, out: Storage, count: int, settings: Settings) -> None:
    """Write the pictures and sounds of up to `count` matches, and then the page."""
    worth_showing = store.arrow("matches").filter(pc.field("accepted") | (pc.field("rank") == 1))
    chosen = described(store, sample(worth_showing, count).to_pylist())
    matches = {
        (row["midi_id"], row["audio_id"]): {name: value for name, value in row.items() if name != "paths"}
        | {"parts": part_rows(row["parts_heard"], row["parts_unheard"])}
        for row in chosen
    }
    columns = ["midi_id", "accepted", *VERDICT]
    lookups = [midi_lookup(store, chosen)]
    work = partial(_previews, settings)
    previews = on_recordings(
        store, work, _PREVIEWS, chosen, columns, settings.hash.timeout_s, lookups, rows_per_task=_PREVIEWS_AT_ONCE
    )
    for row in store.engine.stream(previews):
        matches[row["midi_id"], row["audio_id"]] |= {"reason": row["reason"], "audio_path": row["audio_path"]}
        for name, suffix in () if row["reason"] else FILES.items():
            out.write(f"{MEDIA}/{row['midi_id']}-{row['audio_id']}-{name}.{suffix}", bytes(row[name]))
    page = _totals(store, worth_showing) | {"matches": list(matches.values())}
    _shorten_paths(store, page)
    out.write(INDEX, render_page(page).encode())


def _shorten_paths(store: WorkingStore, page: dict[str, Any]) -> None:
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


def sample(matches: pa.Table, count: int) -> pa.Table:
    """Take up to `count` pairs, in turn from each tenth of the confidence so that the doubtful ones are there too."""
    # Ids are checksums, so their order is as good as a random one.
    keys = matches.select(["midi_id", "audio_id", "confidence"]).append_column("tenth", pa.array(_bins(matches, 10)))
    order = pc.sort_indices(keys, [(name, "ascending") for name in ("tenth", "midi_id", "audio_id")])
    keys = keys.take(order)
    by_turn = np.lexsort([-keys["confidence"].to_numpy(), ranks_within(keys["tenth"])])
    return matches.take(order.take(by_turn[:count]))


def _bins(matches: pa.Table, count: int) -> np.ndarray:
    return np.minimum(matches["confidence"].to_numpy() * count, count - 1).astype(int)


def _totals(store: WorkingStore, worth_showing: pa.Table) -> dict[str, Any]:
    """Sum up the whole store for the page: its stages, the spread of the confidence, and the rejects."""
    paths = defaultdict[tuple[str, str], list[str]](list)
    for row in store.arrow("rejects").sort_by("path").to_pylist():
        # Reasons of one kind differ in what they quote and in their numbers.
        cause = re.sub(r"(?<=too short: )[\d.]+|^[\d,]+", "…", re.sub(r" \(.*\)", "", row["reason"]))
        paths[row["stage"], cause].append(row["path"])
    rejects: list[Row] = [
        {"stage": stage, "cause": cause, "count": len(some), "paths": some[:_EXAMPLES]}
        for (stage, cause), some in paths.items()
    ]
    least_accepted = pc.min(worth_showing.filter(pc.field("accepted"))["confidence"]).as_py()
    return {
        "store": PurePosixPath(store.storage.root).name,
        "hasher": PurePosixPath(store.manifest.hasher.name).name,
        "threshold": floor(1000 * (least_accepted or 1)) / 1000,
        "stages": [
            {"name": name, "counts": state.counts, "seconds": state.seconds}
            for name, state in store.manifest.stages().items()
        ],
        "histogram": np.bincount(_bins(worth_showing, BINS), minlength=BINS).tolist(),
        "rejects": sorted(rejects, key=lambda group: (-group["count"], group["cause"]))[:_CAUSES],
    }


def _previews(settings: Settings, file: HasherFile, source: Source | Analysis, matches: list[Row]) -> list[Row]:
    rows = []
    for match in progressing(matches):
        try:
            rows.append(match | preview(source, match["midi"], verdict_of(match), match["accepted"], settings, file))
        except UnusableFile as error:
            rows.append(match | {"reason": str(error)})
    return rows
