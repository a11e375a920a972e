"""The options that the commands which align have in common."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from midimatch_spark.model.registry import HasherFile


def share(text: str) -> float:
    """An argument's type: a number from 0 to 1."""
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def add_hasher(parser: ArgumentParser) -> None:
    parser.add_argument("--hasher", metavar="NAME|FILE", help="judges the pair and guides the path (default: shipped)")


def add_min_quality(parser: ArgumentParser) -> None:
    meaning = "leave out stretches of a lower quality; 0 keeps all (default: 0.5)"
    parser.add_argument("--min-quality", type=share, metavar="Q", help=meaning)


def hasher_of(args: Namespace) -> "HasherFile":
    """Load the hasher that `--hasher` names, or else the shipped one."""
    from midimatch_spark.model.registry import load_hasher

    return load_hasher(args.hasher or "default")


def min_quality_of(args: Namespace) -> float:
    """The flag, or its default, which lives where `--help` need not load it."""
    from midimatch_spark.alignment.quality import MIN_QUALITY

    return MIN_QUALITY if args.min_quality is None else args.min_quality
