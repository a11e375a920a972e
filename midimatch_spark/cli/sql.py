"""Query a store's tables with Spark SQL."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import print_rows


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    parser.add_argument("query", metavar="QUERY")
    options.add_format(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.sql import query

    with query(options.store_of(args), args.query) as (columns, rows):
        print_rows(columns, rows, args.format)
