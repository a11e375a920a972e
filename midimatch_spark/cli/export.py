"""Align a store's accepted matches, and write them as a data set."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import aligning, options
from midimatch_spark.cli.output import note, plain
from midimatch_spark.errors import MidimatchError
from midimatch_spark.export import LAYOUTS

_MOST_SHOWN = 100  # failures; a store of analyses may fail a million times for one reason


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_reset(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="a new or empty folder or URI, or an earlier export"
    )
    parser.add_argument("--format", choices=LAYOUTS, default="lakh", help="the data set's layout")
    parser.add_argument("--best", action="store_true", help="keep only the best MIDI file for each song of a recording")
    for side, use, usual in (("test", "testing", 0.1), ("validation", "validation", 0)):
        meaning = f"the share of the songs held out for {use} (default: as the folder has it, or {usual})"
        parser.add_argument(f"--{side}-share", type=aligning.share, metavar="SHARE", help=meaning)
    parser.add_argument(
        "--groups", metavar="CSV", help="keep each group's recordings on one side of the split; columns audio, group"
    )
    aligning.add_min_quality(parser)
    options.add_preset(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.export import Wanted, export
    from midimatch_spark.runs.opening import writing
    from midimatch_spark.store.kept_settings import ALIGNING
    from midimatch_spark.store.schemas import EXPORTED

    store = options.store_of(args)
    store.require("matches")
    shares = args.test_share, args.validation_share
    wanted = Wanted(args.format, args.best, aligning.min_quality_of(args), *shares, groups=args.groups)
    with writing(store, note, ALIGNING, reset=args.reset_settings) as settings:
        count, aligned, failed = export(store, store.engine.storage_at(args.out), wanted, settings, note)
    for path, reason in failed[:_MOST_SHOWN]:
        note(f"Left out {path}: {reason}")
    if len(failed) > _MOST_SHOWN:
        note(f"And {len(failed) - _MOST_SHOWN:,} more. They are accepted in matches, and missing from the manifest.")
    if failed and not count:
        raise MidimatchError("none of the matches could be exported")
    print(plain(f"{count:,} pairs in {args.out} ({aligned:,} aligned in this run), listed in manifest.csv."))
    print(f"The store now has the tables {', '.join(EXPORTED)}.")
