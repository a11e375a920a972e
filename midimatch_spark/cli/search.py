"""Find each MIDI file's nearest recordings by hash, in every key."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_reset(parser)
    options.add_search(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.spark.runs.search import update_candidates

    store = options.store_of(args)
    stages.say_how_to_move(store)
    with store.writing():
        settings = stages.settle(store, args)
        stages.make_sound(store)
        stages.conclude(store, stages.report_search(settings, update_candidates(store, settings)))
