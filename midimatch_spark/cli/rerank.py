"""Align each candidate, and accept or refuse it."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_reset(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.spark.runs.rerank import update_matches

    store = options.store_of(args)
    stages.say_how_to_move(store)
    with store.writing():
        settings = stages.settle(store, args, judges=True)
        stages.make_sound(store)
        stages.conclude(store, stages.report_rerank(store, update_matches(store, settings)))
