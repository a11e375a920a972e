"""Hash MIDI files into a store's `midis`."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import stages


def configure(parser: ArgumentParser) -> None:
    stages.configure_hashing(parser)


def run(args: Namespace) -> None:
    stages.run_hashing(args, "midi")
