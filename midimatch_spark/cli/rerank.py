"""Align each candidate, and accept or refuse it."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)


def run(args: Namespace) -> None:
    settings, store = options.settings_of(args), options.store_of(args)
    stages.check_synthesizer(args, settings)
    with store.writing():
        stages.conclude(store, stages.rerank(store, settings))
