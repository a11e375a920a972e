"""Write a page on which to look at, hear and rate a store's matches.

It lists every accepted and doubtful pair. Those on which the store is likeliest to be wrong get a picture and a sound.
"""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, plain


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="a folder or a URI")
    parser.add_argument(
        "--sample", type=options.positive, default=100, metavar="N", help="most pairs that get a preview (100)"
    )


def run(args: Namespace) -> None:
    from midimatch_spark.runs.report import review_command, write_report

    index = write_report(options.store_of(args), args.out, args.sample, note)
    print(plain(f"Open {index}"))
    print(plain(f"Rate some pairs, save the ratings, and take them into the store: {review_command(args.store)}"))
