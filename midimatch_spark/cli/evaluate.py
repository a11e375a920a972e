"""Measure a store's matches against known pairs, or against ratings from the report."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument(
        "--truth",
        metavar="FILE",
        help="CSV of midi, audio (a file, a track ID, or empty for none), optional kind; or Lakh's match_scores.json",
    )
    given.add_argument("--ratings", metavar="CSV", help="as the report saves it")
    parser.add_argument("--table", choices=("matches", "candidates"), default="matches", help="whose ranks to use")
    options.add_format(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.media.text import read_text, table_rows
    from midimatch_spark.report import evaluation
    from midimatch_spark.report.truth import is_json, read_truth

    store = options.store_of(args)
    path = args.ratings or args.truth
    text = read_text(path)
    if args.ratings or (
        not is_json(text) and any(row["rating"] for row in table_rows(text, path, ("midi", "audio"), ("rating",)))
    ):
        rows = [evaluation.score_ratings(text, path, store.arrow("matches", ("midi_id", "audio_id", "log_odds")))]
    else:
        midis = store.arrow("midis", ("midi_id", "paths"))
        recordings = store.arrow("recordings", ("audio_id", "paths", "track_id"))
        truth, lacking = read_truth(text, path, midis, recordings)
        if lacking:
            note(lacking)
        columns = ("midi_id", "audio_id", "rank", *(["accepted", "reviewed"] if args.table == "matches" else []))
        wanted = ("midi_id", [pair.midi_id for pair in truth])
        ranked = store.arrow(args.table, columns, wanted).to_pylist()
        if reviewed := sum(bool(row.get("reviewed")) for row in ranked):
            note(f"Precision and recall include your own decisions on {reviewed:,} pairs.")
        rows = evaluation.score_truth(truth, ranked)
        note(f"Ranks are known down to {max((row['rank'] for row in ranked), default=0)}; --top-k goes further.")
    print_rows(list(rows[0]), rows, args.format)
