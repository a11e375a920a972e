"""Answer Spark SQL in this process, with DuckDB. A query that cannot be translated goes to Spark."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

import pyarrow.dataset as ds

from midimatch_spark.engines.engine import Engine, Queried
from midimatch_spark.errors import InputError, MidimatchError, QueryError
from midimatch_spark.store import parquet

Result = tuple[list[str], Iterable[tuple]]


class NotTranslated(Exception):
    """Only Spark is trusted with a query. The message says what stands in the way."""


@contextmanager
def query(tables: Mapping[str, Queried], text: str, spark: Callable[[], Engine]) -> Iterator[Result]:
    """Do `Engine.query` on local tables."""
    with ExitStack() as stack:
        try:
            result = _answer(tables, text, stack)
        except NotTranslated as obstacle:
            try:
                result = stack.enter_context(spark().query(tables, text))
            except InputError:
                raise
            except MidimatchError as error:
                raise QueryError(
                    f"{obstacle}. Only Spark can run such a query, or tell what is wrong. {error}"
                ) from None
        yield result


def _answer(tables: Mapping[str, Queried], text: str, stack: ExitStack) -> Result:
    if not find_spec("duckdb") or not find_spec("sqlglot"):
        raise NotTranslated("The extra `local` is not installed")
    import duckdb

    from midimatch_spark.engines.spark_sql import spark_type, translate

    sources = {name: _source(table) for name, table in tables.items() if name in text.lower()}
    if re.fullmatch(r"\s*show\s+tables[\s;]*", text, re.IGNORECASE):
        return ["namespace", "tableName", "isTemporary"], [("", name, True) for name in sorted(tables)]
    if (asked := re.fullmatch(r"\s*desc(?:ribe)?\s+(?:table\s+)?(\w+)[\s;]*", text.lower())) and asked[1] in sources:
        return ["col_name", "data_type", "comment"], [
            (one.name, spark_type(one.type), None) for one in sources[asked[1]].schema
        ]
    names, translated = translate(text, {name: source.schema for name, source in sources.items()})

    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="midimatch-"))
    database = stack.enter_context(duckdb.connect(config={"temp_directory": scratch}))
    for name, source in sources.items():
        database.register(name, source)
    try:
        database.execute("set enable_progress_bar = false; set enable_external_access = false")
        database.execute(f"create temp table result as {translated}")  # fails, if at all, before any row is printed
    except duckdb.Error as error:
        if not isinstance(error, duckdb.ProgrammingError) or isinstance(error, duckdb.InvalidInputException):
            parquet.check_pages([file for name in sources for file in tables[name].stored.local_files()])
        raise NotTranslated(str(error).partition("\n")[0].rstrip(".!")) from None
    rows = database.execute("select * from result")
    return names, (row for some in iter(lambda: rows.fetchmany(4096), []) for row in some)


def _source(table: Queried) -> Any:
    files = table.stored.local_files()
    if table.update:
        return table.update(parquet.read_parts(files))
    return ds.dataset(files, format=ds.ParquetFileFormat(page_checksum_verification=True))
