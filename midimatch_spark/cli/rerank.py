"""Align each candidate, and accept or refuse it."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages
from midimatch_spark.cli.output import note


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_reset(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.opening import writing
    from midimatch_spark.runs.rerank import update_matches

    store = options.store_of(args)
    with writing(store, note, reset=args.reset_settings) as settings:
        if store.hasher.synthesizes:
            store.engine.check_synthesizer(settings.rerank.soundfont)
        stages.conclude(store, stages.report_rerank(store, update_matches(store, settings)))
