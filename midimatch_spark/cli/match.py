"""Find the recordings that go with each MIDI file: hash, search and re-rank."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from typing import TYPE_CHECKING

from midimatch_spark.cli import options, stages

if TYPE_CHECKING:
    from midimatch_spark.local.first_match import Paths


def configure(parser: ArgumentParser) -> None:
    for side in ("--midi", "--audio"):
        parser.add_argument(side, nargs="+", action="extend", required=True, metavar="PATH", help=options.PATH_HELP)
    options.add_hashing(parser)
    options.add_search(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.spark.runs.match import match

    with stages.writing(args, args.midi + args.audio) as store:
        settings = stages.settle(store, args, judges=True)
        paths: Paths = {"midi": args.midi, "audio": args.audio}
        with closing(match(store, paths, settings, args.master, drop_missing=args.drop_missing)) as counts:
            worked = [stages.report_hashing(side, next(counts)) for side in paths]
            worked += [stages.report_search(settings, next(counts)), stages.report_rerank(store, next(counts))]
        stages.conclude(store, any(worked))
