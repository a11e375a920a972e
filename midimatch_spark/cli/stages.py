"""Run stages on a store, and print what each did."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, plain, print_rows
from midimatch_spark.settings import Settings

if TYPE_CHECKING:
    from midimatch_spark.runs.store import WorkingStore
    from midimatch_spark.sources.collection import Side

Counts = Mapping[str, Any]
_SHOWN = 20
_NAMES: dict["Side", str] = {"midi": "MIDI files", "audio": "Recordings"}


@contextmanager
def hashing_into(args: Namespace, paths: Sequence[str]) -> Iterator[tuple["WorkingStore", Settings]]:
    """Open and lock the store at `--out`, once every check that needs no long work has passed."""
    from midimatch_spark.model.registry import load_hasher
    from midimatch_spark.runs.opening import writing
    from midimatch_spark.runs.store import WorkingStore
    from midimatch_spark.sources.paths import check_paths

    call = options.settings_of(args)
    check_paths(paths)
    hasher = load_hasher(args.hasher) if args.hasher else None
    store = WorkingStore(args.out, call, args.master)
    with writing(store, note, hasher=hasher, reset=args.reset_settings, drop_missing=args.drop_missing) as settings:
        yield store, settings


def check_synthesizer(args: Namespace, settings: Settings) -> None:
    """Check for FluidSynth, for a command that renders music and has no store."""
    options.engine_of(args).check_synthesizer(settings.rerank.soundfont)


def report_hashing(side: "Side", counts: Counts) -> bool:
    """Print the counts of one side, and tell whether there was anything to do."""
    parts = ", ".join(f"{counts[name]:,} {name}" for name in ("hashed", "copies", "rejected", "skipped"))
    gone = f", {counts['gone']:,} gone and dropped" if counts["gone"] else ""
    print(f"{_NAMES[side]}: {counts['found']:,} found = {parts} ({counts['read']:,} read in this run{gone})")
    if missing := counts["missing"]:
        note(
            f"{_NAMES[side]}: {len(missing):,} of earlier runs are no longer there, such as {missing[0]}. "
            "Their copies are used where there are any. To forget them, add --drop-missing."
        )
    return counts["changed"]


def report_search(settings: Settings, counts: Counts) -> bool:
    """Print the search's counts, and tell whether there was anything to do."""
    how = ", with the cascade" if counts["cascade"] and counts["searched"] else ""
    print(
        f"Search: {counts['pairs']:,} pairs, {counts['candidates']:,} candidates ({counts['searched']:,} "
        f"searched in this run{how})"
    )
    if counts.get("limited"):
        more = (
            "Set a higher --top-k"
            if settings.search.looks_deeper
            else "Leave out --top-k and top_k, and add --reset-settings,"
        )
        note(
            f"Search: {counts['limited']:,} MIDI files reached the limit of {counts['limit']:,} candidates while their "
            f"pairs were still strong, so they may have more matches. {more} to look further."
        )
    return counts["changed"]


def report_rerank(store: "WorkingStore", counts: Counts) -> bool:
    """Print the re-rank's counts and the best matches, and tell whether there was anything to do."""
    report_accepted(counts)
    if counts["accepted"]:
        shown = ("confidence", "semitones", "midi_path", "audio_path")
        best = store.arrow("matches", [*shown, "log_odds", "midi_id"], ("accepted", [True]))
        best = best.sort_by([("log_odds", "descending"), ("midi_id", "descending")]).slice(0, _SHOWN)
        print(f"\nThe best {_SHOWN}:" if counts["accepted"] > _SHOWN else "")
        print_rows(shown, best.to_pylist())
    report_changes(counts)
    return counts["changed"]


def report_accepted(counts: Counts) -> None:
    """Print the re-rank's counts."""
    if counts["adopted"]:
        note(counts["adopted"])
    print(
        f"Matches: {counts['accepted']:,} accepted, for {counts['matched']:,} MIDI files ({counts['judged']:,} "
        f"pairs aligned in this run)"
    )


def report_changes(counts: Counts) -> None:
    """Print the matches that a run has gained and lost, if it was not the first."""
    if not counts["new"] and not counts["gone"]:
        return
    print(f"\nSince the last run: {len(counts['new']):,} new, {len(counts['gone']):,} gone")
    rows = [row | {"match": change} for change in ("new", "gone") for row in counts[change][:_SHOWN]]
    print_rows(("match", "midi_path", "audio_path"), rows)
    if more := len(counts["new"]) + len(counts["gone"]) - len(rows):
        print(f"And {more:,} more.")


def conclude(store: "WorkingStore", worked: bool) -> None:
    """Print the last lines of a run: that nothing was new, and where to see the rejects."""
    if not worked and not store.has_published:
        print("\nNothing to do: the store is up to date.")
    if any(store.manifest.hashing(side).counts.get("rejected") for side in _NAMES):
        print(plain(f"To see why files were rejected: midimatch sql {shlex.quote(store.path)} 'select * from rejects'"))


def configure_hashing(parser: ArgumentParser) -> None:
    """Add the arguments of `hash-midi` and `hash-audio`."""
    parser.add_argument("paths", nargs="+", metavar="PATH", help=options.PATH_HELP)
    options.add_hashing(parser)


def run_hashing(args: Namespace, side: "Side") -> None:
    """Run `hash-midi` or `hash-audio`."""
    from midimatch_spark.runs.hashing import take_listing, update_hashes

    with hashing_into(args, args.paths) as (store, settings):
        listing = take_listing(store, side, args.paths)
        counts = update_hashes(store, side, args.paths, listing, settings, drop_missing=args.drop_missing)
        conclude(store, report_hashing(side, counts))
