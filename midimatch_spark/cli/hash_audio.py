"""Hash recordings into a store's `recordings`."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import stages


def configure(parser: ArgumentParser) -> None:
    stages.configure_hashing(parser)


def run(args: Namespace) -> None:
    stages.run_hashing(args, "audio")
