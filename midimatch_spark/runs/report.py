"""What the report shows of a store: its totals, every pair that a person might decide, and previews of some."""

import os
import re
import shlex
from collections import defaultdict
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.isolation import progressing
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.report.listing import listed, to_preview
from midimatch_spark.report.page import GENERATOR, MEDIA, render_page
from midimatch_spark.report.parts import part_rows
from midimatch_spark.report.previews import FILES, preview
from midimatch_spark.runs.opening import reading
from midimatch_spark.runs.pairs import VERDICT, described, midi_lookup, on_recordings, verdict_of
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, is_remote
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.narrow import distinct, looked_up
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.shown_paths import shown_paths
from midimatch_spark.store.storage import Storage

_PREVIEWS = ", ".join(
    ["midi_id string, audio_id string, audio_path string, reason string", *(f"{name} binary" for name in FILES)]
)
_EXAMPLES = 20  # for each cause of rejection
_CAUSES = 50
_PREVIEWS_AT_ONCE = 50  # some tens of megabytes for the driver
_INDEX = "index.html"


def write_report(store: WorkingStore, folder: str, count: int, say: Say) -> str:
    """Write the pictures and sounds of up to `count` matches, and then the page. Gives the page's path."""
    store.require("matches")
    out = store.engine.storage_at(folder)
    index = f"{folder.rstrip('/')}/{_INDEX}"
    if (earlier := out.read(_INDEX)) is not None and GENERATOR.encode() not in earlier[:500]:
        raise InputError(f"{index}: exists, and is not a midimatch report. Choose another --out.")
    settings = reading(store, say, ("align",))
    store.engine.check_synthesizer(settings.rerank.soundfont)
    with store.showing("report") as progress:
        progress.steps = 1
        pairs = listed(store.arrow("matches"), store.hasher.acceptance(settings.rerank).threshold)
        previews = _write_previews(store, out, pairs.take(to_preview(pairs, count)).to_pylist(), settings)
        page = _totals(store) | _columns(store, pairs) | {"previews": previews}
        out.write(_INDEX, render_page(page).encode())
    return index


def review_command(store_path: str) -> str:
    """Give the command that takes the saved ratings into a store."""
    return f"midimatch review {shlex.quote(re.sub('^-', './-', store_path))} ratings.csv"


def _write_previews(store: WorkingStore, out: Storage, chosen: list[Row], settings: Settings) -> dict[str, Row]:
    """Gives each pair's `parts`, and the `reason` if it has no files, by the name that those start with."""
    if not (chosen := described(store, chosen)):
        return {}
    previews: dict[str, Row] = {
        _name_of(row): {"parts": part_rows(row["parts_heard"], row["parts_unheard"])} for row in chosen
    }
    columns = ["midi_id", "accepted", "confidence", *VERDICT]
    lookups = [midi_lookup(store, chosen)]
    work = partial(_previews, settings)
    made = on_recordings(
        store, work, _PREVIEWS, chosen, columns, settings.hash.timeout_s, lookups, rows_per_task=_PREVIEWS_AT_ONCE
    )
    for row in store.engine.stream(made):
        previews[_name_of(row)]["reason"] = _no_folders(row["reason"])
        for name, suffix in () if row["reason"] else FILES.items():
            out.write(f"{MEDIA}/{_name_of(row)}-{name}.{suffix}", bytes(row[name]))
    return previews


def _name_of(pair: Row) -> str:
    return f"{pair['midi_id']}-{pair['audio_id']}"


def _columns(store: WorkingStore, pairs: pa.Table) -> dict[str, dict[str, list]]:
    """The listed pairs and their files, as a list for each column. A pair names its files by their numbers."""
    columns = {"pairs": pairs.select(["status", "confidence", "log_odds", "e_value", "semitones"]).to_pydict()}
    sides: tuple[Side, Side] = ("midi", "audio")
    for side in sides:
        files = distinct(pairs, [f"{side}_id", f"{side}_path"])
        ids, paths = files[f"{side}_id"], files[f"{side}_path"].to_pylist()
        shown = shown_paths(store, side, paths)
        columns[side] = {"id": ids.to_pylist(), "path": [shown[path] for path in paths]}
        columns["pairs"][side] = pc.index_in(pairs[f"{side}_id"], ids.combine_chunks()).to_pylist()
    about = looked_up(store.arrow("recordings", ["audio_id", "kind", "artist", "title"]), "audio_id", ids)
    columns["audio"] |= about.drop_columns("audio_id").to_pydict()
    return columns


def _no_folders(reason: str | None) -> str | None:
    """A decoder's message may quote a path."""
    return reason and re.sub(r"(?<![\w/])(\w+:/)?/(?:[^/:'\"]+/)+", "", reason)


def _totals(store: WorkingStore) -> dict[str, Any]:
    """Sum up the whole store for the page, which people publish, and which so has no absolute path."""
    name = PurePosixPath(store.storage.root).name
    return {
        "store": name,
        "command": review_command(name if os.path.isabs(store.path) or is_remote(store.path) else store.path),
        "hasher": PurePosixPath(store.manifest.hasher.name).name,
        "stages": [
            {"name": name, "counts": state.counts, "seconds": state.seconds}
            for name, state in store.manifest.stages().items()
        ],
        "rejects": _rejects(store),
    }


def _rejects(store: WorkingStore) -> list[Row]:
    """The commonest causes, each with some examples."""
    paths = defaultdict[tuple[str, str], list[str]](list)
    for row in store.arrow("rejects").sort_by("path").to_pylist():
        # Reasons of one kind differ in what they quote and in their numbers.
        cause = re.sub(r"(?<=too short: )[\d.]+|^[\d,]+", "…", re.sub(r" \(.*\)", "", row["reason"]))
        paths[row["stage"], cause].append(row["path"])
    groups = sorted(paths.items(), key=lambda group: (-len(group[1]), group[0][1]))[:_CAUSES]
    examples = [path for _, some in groups for path in some[:_EXAMPLES]]
    of_midis, of_recordings = shown_paths(store, "midi", examples), shown_paths(store, "audio", examples)
    return [
        {
            "stage": stage,
            "cause": _no_folders(cause),
            "count": len(some),
            "paths": [(of_recordings if stage == "hash-audio" else of_midis)[path] for path in some[:_EXAMPLES]],
        }
        for (stage, cause), some in groups
    ]


def _previews(settings: Settings, file: HasherFile, source: Source | Analysis, matches: list[Row]) -> list[Row]:
    rows = []
    for match in progressing(matches):
        verdict = verdict_of(match)._replace(confidence=match["confidence"])  # the picture shows it, as the list does
        try:
            rows.append(match | preview(source, match["midi"], verdict, match["accepted"], settings, file))
        except UnusableFile as error:
            rows.append(match | {"reason": str(error)})
    return rows
