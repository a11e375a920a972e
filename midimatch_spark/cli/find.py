"""Find a store's recordings for a MIDI file, or its MIDI files for a recording or an analysis.

It adds nothing to the store, and decides as `match` would if that one file were added: a pair is accepted by its
q-value among the store's matches.
"""

import gc
from argparse import ArgumentParser, Namespace
from os.path import abspath

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows

_SHOWN = ("query", "rank", "accepted", "confidence", "q_value", "semitones", "match")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("queries", nargs="+", metavar="FILE", help="local files, folders, globs or archives")
    parser.add_argument("--store", required=True, metavar="STORE", help="on a local disk")
    parser.add_argument(
        "--top", type=options.positive, metavar="N", help="rows for each file (default: 5, and all that are accepted)"
    )
    options.add_format(parser)
    options.add_config(parser)


def run(args: Namespace) -> None:
    gc.disable()  # importing is half of a look-up, and makes many objects but no garbage
    try:
        from midimatch_spark.runs.find import COLUMNS, find
    finally:
        gc.freeze()
        gc.enable()

    rows = find(args.store, args.queries, options.settings_of(args), args.top, note)
    if args.format == "table":
        print_rows(_SHOWN, (row | {"match": _other_path(row)} for row in rows))
        note("Each query is weighed among the store's matches, and accepted as `match` would if it alone were added.")
    else:
        print_rows(COLUMNS, rows, args.format)


def _other_path(row: dict) -> str:
    return row["audio_path"] if row["midi_path"] in (row["query"], abspath(row["query"])) else row["midi_path"]
