"""Query a store's tables with Spark SQL."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import print_rows
from midimatch_spark.errors import InputError


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    parser.add_argument("query", metavar="QUERY")
    options.add_format(parser)


def run(args: Namespace) -> None:
    from pyspark.errors import PySparkException

    store = options.store_of(args)
    for name in store.tables():
        store.table(name).createOrReplaceTempView(name)
    try:
        result = store.spark.sql(args.query)
        # A join may give two columns one name.
        names = [name + "_" * result.columns[:n].count(name) for n, name in enumerate(result.columns)]
        print_rows(names, (row.asDict(recursive=True) for row in result.toDF(*names).toLocalIterator()), args.format)
    except PySparkException as error:
        if not (error.getSqlState() or "").startswith(("22", "42", "0A")):  # bad data, bad syntax, not supported
            raise
        cause = str(error).strip().partition("\n")[0].partition(" SQLSTATE")[0]
        raise InputError(f"{cause} The tables are {', '.join(store.tables())}.") from None
