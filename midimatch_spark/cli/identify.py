"""Find which of a store's recordings each excerpt comes from."""

import os
from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows
from midimatch_spark.errors import InputError, research_module


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("queries", nargs="+", metavar="AUDIO", help=options.PATH_HELP)
    parser.add_argument("--store", required=True, metavar="STORE", help="one on which hash-audio has run")
    parser.add_argument("--method", choices=("hashes", "autoencoder"), default="hashes")
    parser.add_argument("--model", metavar="FILE", help="autoencoder: from `midimatch train fingerprints`")
    options.add_format(parser)
    options.add_spark(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.identification import COLUMNS, check_has_audio, identify
    from midimatch_spark.runs.opening import reading
    from midimatch_spark.sources.paths import check_paths

    if args.model and args.method != "autoencoder":
        raise InputError("--model goes with --method autoencoder")
    store = options.store_of(args)
    check_has_audio(store, note)
    check_paths(args.queries)
    settings = reading(store, note, ())
    if args.method == "autoencoder":
        research_module("faiss")
        from midimatch_spark.runs import fingerprints

        rows = list(
            fingerprints.identify(store, args.queries, fingerprints.Fingerprinter.load(args.model), settings, note)
        )
    else:
        rows = list(identify(store, args.queries, settings))
    failed = [row for row in rows if row["reason"]]
    if len(failed) == len(rows):
        raise InputError(
            f"{failed[0]['query']}: {failed[0]['reason']}" if failed else "no recordings among the queries"
        )
    # A file is named as it was typed, and the answers keep the order of the call.
    typed = {os.path.abspath(path): (n, path) for n, path in enumerate(args.queries)}
    rows.sort(key=lambda row: (typed.get(row["query"], (len(typed),))[0], row["query"]))
    rows = [row | {"query": typed.get(row["query"], (0, row["query"]))[1]} for row in rows]
    for row in failed:
        note(f"{row['query']}: {row['reason']}")
    print_rows(COLUMNS[:7] if args.format == "table" else COLUMNS, rows, args.format)
