"""Measure a store's matches against known pairs, or against ratings from the report."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument(
        "--truth", metavar="CSV", help="columns midi, audio (a file, a track ID, or empty for none), optional kind"
    )
    given.add_argument("--ratings", metavar="CSV", help="as the report saves it")
    parser.add_argument("--table", choices=("matches", "candidates"), default="matches", help="whose ranks to use")
    options.add_format(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.media.text import read_table
    from midimatch_spark.report import evaluation

    store = options.store_of(args)
    if args.ratings or any(row["rating"] for row in read_table(args.truth, ("midi", "audio"), ("rating",))):
        path = args.ratings or args.truth
        rows = [evaluation.score_ratings(path, store.arrow("matches", ("midi_id", "audio_id", "log_odds")))]
    else:
        midis = store.arrow("midis", ("midi_id", "paths"))
        recordings = store.arrow("recordings", ("audio_id", "paths", "track_id"))
        truth, unknown = evaluation.read_truth(args.truth, midis, recordings)
        if unknown:
            note(f"{args.truth}: {len(unknown)} files are not in the store, and count as missed. One is {unknown[0]}")
        columns = ("midi_id", "audio_id", "rank", *(["accepted"] if args.table == "matches" else []))
        wanted = ("midi_id", [pair.midi_id for pair in truth])
        ranked = store.arrow(args.table, columns, wanted).to_pylist()
        rows = evaluation.score_truth(truth, ranked)
        note(f"Ranks are known down to {max((row['rank'] for row in ranked), default=0)}; --top-k goes further.")
    print_rows(list(rows[0]), rows, args.format)
