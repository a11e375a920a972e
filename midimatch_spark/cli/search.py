"""Find each MIDI file's nearest recordings by hash, in every key."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages
from midimatch_spark.cli.output import note


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_reset(parser)
    options.add_search(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.opening import writing
    from midimatch_spark.runs.search import update_candidates

    store = options.store_of(args)
    with writing(store, note, reset=args.reset_settings) as settings:
        stages.conclude(store, stages.report_search(settings, update_candidates(store, settings)))
