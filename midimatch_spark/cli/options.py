"""The options that several commands share, and what they turn into."""

import os
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from midimatch_spark.errors import InputError
from midimatch_spark.settings import ALIGN_PRESETS, Settings, load_settings

if TYPE_CHECKING:
    from midimatch_spark.generations.registry import HasherFile
    from midimatch_spark.spark.session import SparkSession
    from midimatch_spark.spark.store import SparkStore
    from midimatch_spark.store.store import Store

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
    """Add the options of every command that may start Spark."""
    parser.add_argument("--master", help="Spark master (default: spark-submit's, or else all local cores)")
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


def settings_in(store: "Store", args: Namespace, used: Sequence[str]) -> Settings:
    """Lay the call's settings over those that a store keeps, and say which of the `used` sections' values stay."""
    from midimatch_spark.cli.output import note
    from midimatch_spark.store.kept_settings import settings_for

    return settings_for(store, settings_of(args), used, note, reset=getattr(args, "reset_settings", False))


def session_of(args: Namespace) -> "SparkSession":
    """Start Spark as the flags and the settings ask, unless it is running."""
    from midimatch_spark.spark.session import start_session

    return start_session(args.master, settings_of(args).spark)


def store_of(args: Namespace) -> "SparkStore":
    """Open the existing store that the command names. Spark starts only when it is needed."""
    from midimatch_spark.spark.store import SparkStore

    settings_of(args)  # a mistake in them is named before any work
    return SparkStore(args.store, lambda: session_of(args)).existing()


def readable_store_of(args: Namespace) -> "Store":
    """Open the store for a command that reads only Arrow. A local one then needs no pyspark."""
    from midimatch_spark.sources.collection import is_remote
    from midimatch_spark.store.store import Store

    return store_of(args) if is_remote(args.store) else Store(args.store).existing()


def check_paths(paths: Sequence[str]) -> None:
    """Refuse a local path that is not there, before the JVM starts."""
    from midimatch_spark.sources.collection import is_remote, plan_walks

    for path in paths:
        if not is_remote(path):
            plan_walks(path)


def check_out_lasts(args: Namespace) -> None:
    """Refuse an `--out` that would be lost with the driver. Only spark-submit starts a driver in cluster mode."""
    if "PYSPARK_GATEWAY_PORT" in os.environ and hasattr(args, "master") and getattr(args, "out", None):
        from midimatch_spark.spark.mounts import check_outlives_driver

        check_outlives_driver(session_of(args), str(args.out))


def check_not_input(outputs: Sequence[Path], inputs: Sequence[str]) -> None:
    """Refuse an output file that is one of the inputs."""
    for output in outputs:
        if output.exists() and any(os.path.exists(path) and output.samefile(path) for path in inputs):
            raise InputError(f"{output}: this is an input, and would be overwritten. Choose another --out.")


def check_has_audio(store: "Store") -> None:
    """Refuse a store that has no sound to compare, and say if its analyses are left out."""
    from midimatch_spark.cli.output import note

    store.require("recordings")
    state = store.manifest.hash_audio
    analyses = state.analyses or 0
    if analyses == state.counts.get("hashed", 0):
        held = "only analyses, which have no samples to compare" if analyses else "no usable recording"
        raise InputError(f"{store.path}: holds {held}. This needs a store with audio.")
    if analyses:
        note(f"The store's {analyses:,} analyses are left out, because they have no samples to compare.")


def check_knows_keys(store: "Store", hasher: "HasherFile") -> None:
    """Refuse a store whose hashes do not rotate with the key."""
    if hasher.space.keys < 12:
        raise InputError(f"{store.path}: this needs hashes that know keys, and the {hasher.kind} hasher's do not")
