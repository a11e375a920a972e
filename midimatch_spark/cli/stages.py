"""Run stages on a store, and print what each did."""

import os
import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, plain, print_rows
from midimatch_spark.settings import Settings

if TYPE_CHECKING:
    from midimatch_spark.generations.registry import HasherFile
    from midimatch_spark.sources.collection import Side
    from midimatch_spark.spark.store import SparkStore

Counts = Mapping[str, Any]
_SHOWN = 20
_NAMES: dict["Side", str] = {"midi": "MIDI files", "audio": "Recordings"}
_HOW_TO_MOVE = (
    "goes on with the hasher of the earlier release that made it. Today's finds more matches. To move to it, run "
    "`midimatch match` with a new --out."
)


@contextmanager
def writing(args: Namespace, paths: Sequence[str]) -> Iterator["SparkStore"]:
    """Open and lock the store at `--out`, once every check that needs no long work has passed."""
    from midimatch_spark.generations.registry import load_hasher
    from midimatch_spark.spark.store import SparkStore

    options.settings_of(args)  # a mistake in them is named before a store is made
    options.check_paths(paths)
    hasher = load_hasher(args.hasher) if args.hasher else None
    store = SparkStore(args.out, lambda: options.session_of(args))
    shipped = hasher if args.hasher == "default" else None
    is_earlier = has_earlier_default(store, shipped)  # a store that is about to be made has not
    if not store.exists:
        hasher = hasher or load_hasher()
    with store.writing(None if shipped and is_earlier else hasher):
        if is_earlier:
            note(f"{store.path}: {_HOW_TO_MOVE}")
        make_sound(store)
        yield store


def settle(store: "SparkStore", args: Namespace, *, judges: bool = False) -> Settings:
    """Give a stage's settings, and keep them in a store that is open for writing. One that `judges` may synthesize."""
    from midimatch_spark.store.kept_settings import MATCHING, keep_settings

    settings = options.settings_in(store, args, MATCHING)
    if judges and store.hasher.synthesizes:
        check_synthesizer(args, settings)
    keep_settings(store, settings)
    return settings


def make_sound(store: "SparkStore") -> None:
    """Rebuild the damaged tables of a store that is open for writing, and refuse one that a wrong kernel made."""
    from midimatch_spark.spark.runs.repair import repair
    from midimatch_spark.spark.runs.wrong_kernel import check_kernels

    for line in repair(store):
        note(line)
    check_kernels(store)


def has_earlier_default(store: "SparkStore", shipped: "HasherFile | None" = None) -> bool:
    """Tell whether the store has the default hasher of an earlier release. `shipped` is today's, if at hand."""
    from midimatch_spark.generations.registry import load_hasher

    made_with = store.manifest.hasher if store.exists else None
    if made_with is None or made_with.name != "default":
        return False
    return made_with.digest != (shipped or load_hasher()).digest


def say_how_to_move(store: "SparkStore") -> None:
    """Tell the user if the store keeps an earlier hasher, as it must: hashes cannot be converted."""
    if has_earlier_default(store):
        note(f"{store.path}: {_HOW_TO_MOVE}")


def check_synthesizer(args: Namespace, settings: Settings) -> None:
    """Check for FluidSynth if the work is done here. On a cluster, only the executors need it."""
    from midimatch_spark.media import synthesis

    master = args.master or settings.spark.get("spark.master")
    if master is None and "PYSPARK_GATEWAY_PORT" in os.environ:
        master = options.session_of(args).sparkContext.master
    if (master or "local").startswith("local"):
        synthesis.check_synthesizer(settings.rerank.soundfont)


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


def report_rerank(store: "SparkStore", counts: Counts) -> bool:
    """Print the re-rank's counts and the best matches, and tell whether there was anything to do."""
    print(
        f"Matches: {counts['accepted']:,} accepted, for {counts['matched']:,} MIDI files ({counts['judged']:,} "
        f"pairs aligned in this run)"
    )
    if counts["accepted"]:
        shown = ("confidence", "semitones", "midi_path", "audio_path")
        best = store.arrow("matches", [*shown, "log_odds", "midi_id"], ("accepted", [True]))
        best = best.sort_by([("log_odds", "descending"), ("midi_id", "descending")]).slice(0, _SHOWN)
        print(f"\nThe best {_SHOWN}:" if counts["accepted"] > _SHOWN else "")
        print_rows(shown, best.to_pylist())
    return counts["changed"]


def conclude(store: "SparkStore", worked: bool) -> None:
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
    from midimatch_spark.spark.runs.hashing import take_listing, update_hashes

    with writing(args, args.paths) as store:
        settings = settle(store, args)
        listing = take_listing(store, side, args.paths)
        counts = update_hashes(store, side, args.paths, listing, settings, drop_missing=args.drop_missing)
        conclude(store, report_hashing(side, counts))
