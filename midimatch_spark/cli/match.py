"""Find the recordings that go with each MIDI file: hash, search and re-rank."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages


def configure(parser: ArgumentParser) -> None:
    for side in ("--midi", "--audio"):
        parser.add_argument(side, nargs="+", action="extend", required=True, metavar="PATH", help=options.PATH_HELP)
    options.add_hashing(parser)
    options.add_search(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.match import match

    with stages.hashing_into(args, args.midi + args.audio) as (store, settings):
        counts = match(store, {"midi": args.midi, "audio": args.audio}, settings, drop_missing=args.drop_missing)
        worked = [
            stages.report_hashing("midi", next(counts)),
            stages.report_hashing("audio", next(counts)),
            stages.report_search(settings, next(counts)),
            stages.report_rerank(store, next(counts)),
        ]
        stages.conclude(store, any(worked))
