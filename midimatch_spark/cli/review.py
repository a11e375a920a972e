"""Confirm or strike out pairs, from your own list or from the report's ratings.

Your decisions outlive every later run. A confirmed pair that the search never found is judged now, and exported like
any other.
"""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options, stages
from midimatch_spark.cli.output import note


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    parser.add_argument(
        "file", metavar="FILE.csv", help="columns midi, audio, accepted (yes, no, or empty to withdraw); or the ratings"
    )
    parser.add_argument("--replace", action="store_true", help="withdraw every decision that is not in this file")


def run(args: Namespace) -> None:
    from midimatch_spark.runs.review import review

    counts = review(options.store_of(args), args.file, note, replace=args.replace)
    print("Review: {confirmed:,} confirmed, {struck:,} struck out, {undecided:,} left to midimatch".format(**counts))
    stages.report_accepted(counts)
    stages.report_changes(counts)
