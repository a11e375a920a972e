"""The options that several commands share, and what they turn into."""

import os
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from midimatch_spark.errors import InputError
from midimatch_spark.settings import ALIGN_PRESETS, Settings, load_settings

if TYPE_CHECKING:
    from midimatch_spark.engines.engine import Engine
    from midimatch_spark.runs.store import WorkingStore

PATH_HELP = "files, folders, globs, archives or Hadoop URIs"


def positive(text: str) -> int:
    """Parse an argument that must be a whole number of 1 or more."""
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def add_config(parser: ArgumentParser) -> None:
    """Add `--config`."""
    parser.add_argument("--config", metavar="FILE.toml", help="settings; conf/midimatch.toml explains them")


def add_reset(parser: ArgumentParser) -> None:
    """Add `--reset-settings`, for a command that records its settings in a store."""
    parser.add_argument("--reset-settings", action="store_true", help="forget the settings that earlier calls gave")


def add_spark(parser: ArgumentParser) -> None:
    """Add the options of every command that runs tasks."""
    parser.add_argument(
        "--master", help="a Spark cluster's URL, or local[N] for N cores (default: spark-submit's, or all cores)"
    )
    add_config(parser)


def add_store(parser: ArgumentParser) -> None:
    """Add the arguments of a command that works on an existing store."""
    parser.add_argument("store", metavar="STORE")
    add_spark(parser)


def add_hashing(parser: ArgumentParser) -> None:
    """Add the options of a command that hashes files into a store."""
    parser.add_argument("--out", required=True, metavar="STORE", help="a new or empty folder, or an earlier store")
    parser.add_argument("--hasher", metavar="NAME|FILE", help="default: the store's own, or else the shipped one")
    parser.add_argument("--drop-missing", action="store_true", help="forget files of earlier runs that are not there")
    add_spark(parser)
    add_reset(parser)


def add_search(parser: ArgumentParser) -> None:
    """Add the options of the search."""
    parser.add_argument("--top-k", type=positive, metavar="N", help="candidates for each MIDI file (default: 40)")
    parser.add_argument("--exhaustive", action=BooleanOptionalAction, help="skip the cascade, however large the store")


def add_pair(parser: ArgumentParser) -> None:
    """Add the arguments of a command that aligns one pair."""
    parser.add_argument("midi", metavar="MIDI")
    parser.add_argument("audio", metavar="AUDIO")
    add_preset(parser)
    add_config(parser)


def add_preset(parser: ArgumentParser) -> None:
    """Add `--preset`, which chooses an aligner."""
    parser.add_argument("--preset", choices=ALIGN_PRESETS, help="an aligner, in place of the settings' [align]")


def add_format(parser: ArgumentParser) -> None:
    """Add `--format`, for a command that prints rows."""
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")


def settings_of(args: Namespace) -> Settings:
    """Read the settings file, and lay the flags over it."""
    if "file_settings" not in args:  # read once, since the file may be a pipe
        args.file_settings = load_settings(args.config) if args.config else Settings()
    search = {name: value for name in ("top_k", "exhaustive") if (value := getattr(args, name, None)) is not None}
    align = vars(ALIGN_PRESETS[args.preset]) if getattr(args, "preset", None) in ALIGN_PRESETS else {}
    return args.file_settings.changed("search", **search).changed("align", **align)


def engine_of(args: Namespace) -> "Engine":
    """Choose the engine as the flags and the settings ask, for a command that has no store."""
    from midimatch_spark.engines.choice import choose_engine

    return choose_engine(args.master, settings_of(args))


def store_of(args: Namespace) -> "WorkingStore":
    """Open the existing store that the command names."""
    from midimatch_spark.runs.store import WorkingStore

    return WorkingStore(args.store, settings_of(args), args.master).existing()


def check_out_lasts(args: Namespace) -> None:
    """Refuse an `--out` that would be lost with the driver of a cluster."""
    if not hasattr(args, "master") or not getattr(args, "out", None):
        return
    from midimatch_spark.engines.choice import is_submitted

    if is_submitted():  # nothing else starts a driver in cluster mode
        engine_of(args).check_lasts(str(args.out))


def check_not_input(outputs: Sequence[Path], inputs: Sequence[str]) -> None:
    """Refuse an output file that is one of the inputs."""
    for output in outputs:
        if output.exists() and any(os.path.exists(path) and output.samefile(path) for path in inputs):
            raise InputError(f"{output}: this is an input, and would be overwritten. Choose another --out.")
