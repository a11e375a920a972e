"""How the executors get at each input file.

They open a local file themselves, and stream a remote one wherever `pyarrow.fs` can. Hadoop fetches the rest whole.
"""

import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from midimatch_spark import limits
from midimatch_spark.engines.engine import Reach
from midimatch_spark.engines.spark.hadoop import HadoopFiles
from midimatch_spark.engines.spark.versions import from_arrow
from midimatch_spark.sources.collection import is_remote
from midimatch_spark.sources.remote import Connection, connection_to, origin_of
from midimatch_spark.sources.remote_listing import before_glob

if TYPE_CHECKING:
    from midimatch_spark.engines.spark.engine import SparkEngine

# Spark's `binaryFile` source leaves out or trips over these names, so the driver fetches such files itself.
_AWKWARD_NAME = re.compile(r"^[._]|:|\._COPYING_$")
_tried: dict[tuple[str, Connection], bool] = {}  # by application


def reach_of(engine: "SparkEngine", paths: Iterable[str]) -> Reach:
    """Find how to reach the files under some PATHs. Each connection is first tried on an executor."""
    connections, through_hadoop = {}, []
    for path in {origin_of(path): path for path in paths if is_remote(path)}.values():
        files = HadoopFiles(engine.spark, path)
        origin = origin_of(files.root)
        connection = connection_to(origin, files.setting)
        if connection and _works(engine, connection, files):
            connections[origin] = connection
        else:
            through_hadoop.append(origin)
    return Reach(connections, tuple(dict.fromkeys(through_hadoop)))


def _works(engine: "SparkEngine", connection: Connection, files: HadoopFiles) -> bool:
    key = engine.spark.sparkContext.applicationId, connection
    if key not in _tried:
        uri = before_glob(files.root)
        if not files.exists(uri):
            uri = origin_of(uri)
        try:
            problem = engine.on_worker(partial(_problem_with, connection, uri))
        except (Py4JJavaError, PySparkException):
            problem = "the client crashed"
        if problem:
            print(f"{origin_of(uri)}: cannot be streamed ({problem}), so Hadoop reads it.", file=sys.stderr)
        _tried[key] = not problem
    return _tried[key]


def _problem_with(connection: Connection, uri: str) -> str | None:
    try:
        return None if connection.entry(uri) else f"pyarrow does not find {uri}"
    except Exception as error:  # each client has errors of its own, and Hadoop is the answer to all
        return str(error).partition("\n")[0] or type(error).__name__


def fetched(spark: SparkSession, uris: list[str]) -> DataFrame:
    """Have Hadoop read some files: `file`, and `content`, which is null if it is gone, unreadable or too large."""
    systems = {origin: HadoopFiles(spark, uri) for origin, uri in {origin_of(uri): uri for uri in uris}.items()}
    ordinary, on_driver = [], dict[str, bytes | None]()
    for uri in uris:
        on_driver[uri] = None
        with suppress(Py4JJavaError, PySparkException):
            entry = systems[origin_of(uri)].entry(uri)
            if not entry or entry.size > limits.HADOOP_FILE_BYTES:
                continue
            if entry.size and not _AWKWARD_NAME.search(uri.rpartition("/")[2]):  # the source has no row for 0 bytes
                systems[origin_of(uri)].check_readable(uri)  # or it would fail its task, and so every run
                ordinary.append(uri)
                del on_driver[uri]
            else:
                on_driver[uri] = systems[origin_of(uri)].get(uri)
    columns = {"file": pa.array(on_driver, pa.string()), "content": pa.array(on_driver.values(), pa.binary())}
    contents = from_arrow(spark, pa.table(columns))
    if not ordinary:
        return contents
    options = {"recursiveFileLookup": True, "ignoreMissingFiles": True, "__globPaths__": False}
    source = spark.read.format("binaryFile").options(**options).load(ordinary)
    return contents.unionByName(source.select(F.regexp_replace("path", ":///", ":/").alias("file"), "content"))
