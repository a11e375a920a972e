"""Turn a store's accepted matches into a data set: align, choose, split, and write what is not there yet.

The driver holds a small row for each pair, and plans from those. So an export with nothing new starts no task.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from midimatch_spark.alignment.quality import MIN_QUALITY, within_reach
from midimatch_spark.errors import InputError
from midimatch_spark.export import LAYOUTS, layout_named
from midimatch_spark.export.choice import best_files, labelled_spans
from midimatch_spark.export.entries import entries_of
from midimatch_spark.export.folder import NEW, RECORD, ExportFolder
from midimatch_spark.export.manifest import manifest_files
from midimatch_spark.export.naming import Exported
from midimatch_spark.runs.aligning import align_new
from midimatch_spark.runs.export_files import write_files
from midimatch_spark.runs.export_sides import groups_for, sides_of, some
from midimatch_spark.runs.export_tables import update_tables
from midimatch_spark.runs.pairs import accepted_matches, described
from midimatch_spark.runs.songs import songs_for_export
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.shown_paths import shown_paths
from midimatch_spark.store.storage import Storage

_NO_SAMPLES = "an analysis has no samples, and this layout holds the sound itself. Use --format lakh or jams."


class Wanted(NamedTuple):
    """`format` is one of `export.LAYOUTS`. The shares are of the songs, and None leaves them to the folder."""

    format: str = "lakh"
    best: bool = False
    min_quality: float = MIN_QUALITY
    test_share: float | None = None
    validation_share: float | None = None
    groups: str | None = None  # a local CSV file, as `read_groups` takes it


class Outcome(NamedTuple):
    """The pairs that are in the export, those that this run aligned, and the path and reason of each failure."""

    pairs: int
    aligned: int
    failed: list[tuple[str, str]]


def export(store: WorkingStore, out: Storage, wanted: Wanted, settings: Settings, say: Say) -> Outcome:
    """Bring the data set in `out` and the store's tables up to date. If every pair fails, both stay as they are.

    `say` is told of the files that are left as they were, and of the recordings that change side.
    """
    if wanted.format not in LAYOUTS:
        raise InputError(f"{wanted.format!r} is not a format. The choices are {', '.join(LAYOUTS)}.")
    if not 0 <= wanted.min_quality <= 1:
        raise InputError(f"the least quality must be from 0 to 1, and is {wanted.min_quality:g}")
    folder = ExportFolder(out, wanted.format)
    layout = layout_named(wanted.format)
    shares = folder.shares(wanted.test_share, wanted.validation_share)

    accepted = _accepted_pairs(store)
    groups = groups_for(store, folder, wanted.groups, accepted, say)
    silent = [pair for pair in accepted if layout.holds_sound and pair["kind"] == "analysis"]
    usable = [pair for pair in accepted if not (layout.holds_sound and pair["kind"] == "analysis")]
    aligned, aligned_now = align_new(store, usable, settings)
    labelled, failed = _labelled(aligned, wanted.min_quality)
    failed += [pair | {"reason": _NO_SAMPLES} for pair in silent]
    if failed and not labelled:  # an unmounted disk must not empty the tables and the last export
        return Outcome(0, aligned_now, _reasons(failed))

    songs = songs_for_export(store, accepted, settings)
    labelled = _with_best([pair | songs[pair["midi_id"]] for pair in labelled])
    pairs = _as_shown(store, [pair for pair in labelled if pair["best"] or not (wanted.best or layout.holds_sound)])
    sides = sides_of(store, folder, shares, groups, pairs, [pair | songs[pair["midi_id"]] for pair in accepted], say)
    recordings = {one["audio_id"]: Exported(one["paths"], one["track_id"], one["kind"] == "analysis") for one in pairs}
    entries = entries_of(pairs, recordings, sides, folder.numbers)
    if layout.holds_sound:
        folder.numbers |= {entry.audio_id: entry.number for entry in entries}
    written = write_files(store, folder, layout, list(zip(pairs, entries, strict=True)), wanted.min_quality, settings)
    whole = [n for n, entry in enumerate(entries) if written.names.issuperset(layout.files_of(entry).values())]
    there = {(entries[n].midi_id, entries[n].audio_id) for n in whole}
    stale = [pair | {"reason": pair["stale"]} for pair in pairs if pair.get("stale")]
    stale += [row for row in written.failed_pairs if (row["midi_id"], row["audio_id"]) in there]
    failed += [row for row in written.failed_pairs if (row["midi_id"], row["audio_id"]) not in there]
    failed += [row | {"reason": f"{row['reason']} (its MIDI files are there)"} for row in written.failed_copies]
    if failed and not whole:
        return Outcome(0, aligned_now, _reasons(failed))

    pairs = [pairs[n] for n in whole]
    entries = [entries[n] for n in whole]
    wanted = wanted._replace(groups=RECORD) if groups and not wanted.groups else wanted  # where they were read from
    about = _about(store, wanted._replace(test_share=shares.test, validation_share=shares.validation), settings)
    folder.finish(written.names, {**layout.indexes(entries), **manifest_files(pairs, entries, layout, about)})
    if poor := [pair["midi_path"] for pair in pairs if _least_quality(pair, wanted.min_quality) < wanted.min_quality]:
        say(f"Labelled only the best stretch of confirmed pairs that have none of the least quality: {some(poor)}")
    if stale:
        unread = [f"{path} ({reason})" for path, reason in _reasons(stale)]
        say(f"Kept the earlier labels of recordings that could not be read again: {some(unread)}")
    if folder.edited:
        say(
            f"Kept the edited files in {out.root}, and did not bring them up to date: {some(folder.edited)}. "
            f"Delete one to get midimatch's own. That of an index lies beside it, as NAME{NEW}."
        )
    update_tables(store, [pair for pair in labelled if pair["best"] or not wanted.best], wanted.min_quality)
    return Outcome(len(entries), aligned_now, _reasons(failed))


def _accepted_pairs(store: WorkingStore) -> list[Row]:
    """Rows of `matches`, with what the tables know of the two files."""
    matches = described(store, accepted_matches(store))
    midis = store.arrow("midis", ["midi_id", "paths"], ("midi_id", sorted({match["midi_id"] for match in matches})))
    paths = {row["midi_id"]: row["paths"] for row in midis.to_pylist()}
    return [match | {"midi_paths": paths[match["midi_id"]]} for match in matches if match["midi_id"] in paths]


def _labelled(pairs: Sequence[Row], min_quality: float) -> tuple[list[Row], list[Row]]:
    """The pairs that have labels, with their `spans`. And the others, with a `reason`."""
    labelled: list[Row] = []
    failed: list[Row] = []
    for pair in pairs:
        is_aligned = pair["stretch_quality"] is not None
        if is_aligned and (spans := labelled_spans(pair, _least_quality(pair, min_quality))):
            labelled.append(pair | {"spans": spans})
        else:
            well = f" with a quality of {min_quality:g}" if is_aligned else ""
            reason = pair["reason"] or f"no passage of {pair['midi_paths'][0]} could be aligned to it{well}"
            failed.append(pair | {"reason": reason})
    return labelled, failed


def _least_quality(pair: Row, min_quality: float) -> float:
    """A pair that a person has confirmed is never left out."""
    return within_reach(min_quality, pair["stretch_quality"]) if pair["reviewed"] else min_quality


def _with_best(pairs: Sequence[Row]) -> list[Row]:
    best = best_files(pairs)
    return [pair | {"best": pair["midi_id"] in best[pair["audio_id"]]} for pair in pairs]


def _as_shown(store: WorkingStore, pairs: Sequence[Row]) -> list[Row]:
    """Add the fields of an `Entry` that the tables do not have."""
    midi = shown_paths(store, "midi", {path for pair in pairs for path in pair["midi_paths"]})
    audio = shown_paths(store, "audio", {pair["audio_path"] for pair in pairs})
    return [
        pair
        | {"song": pair["song_id"], "shown_audio_path": audio[pair["audio_path"]]}
        | {"shown_midi_paths": list(dict.fromkeys(midi[path] for path in pair["midi_paths"]))}
        for pair in pairs
    ]


def _about(store: WorkingStore, wanted: Wanted, settings: Settings) -> dict[str, Any]:
    chosen = {**store.manifest.settings, "align": asdict(settings.align), "export": wanted._asdict()}
    return {"format": wanted.format, "hasher": asdict(store.manifest.hasher), "settings": chosen}


def _reasons(failed: Sequence[Row]) -> list[tuple[str, str]]:
    return sorted({(row["audio_path"], row["reason"]) for row in failed})
