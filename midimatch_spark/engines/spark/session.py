"""A Spark session that suits these jobs, and keeps its log off the terminal."""

import atexit
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from midimatch_spark.engines.choice import is_submitted
from midimatch_spark.engines.engine import WORKER_ENVIRONMENT
from midimatch_spark.engines.pool import usable_cores
from midimatch_spark.engines.spark import versions
from midimatch_spark.errors import MidimatchError

# One row may hold the features of hours of audio.
_BATCH_LIMITS = {"spark.sql.parquet.columnarReaderBatchSize": "64", **versions.BATCH_LIMIT}
_DEFAULTS = {
    "spark.app.name": "midimatch",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.ansi.enabled": "true",  # as in Spark 4, so that a query means the same in every version
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    **_BATCH_LIMITS,
    "spark.driver.maxResultSize": "0",  # the driver holds a narrow row for each file and pair
    "spark.hadoop.parquet.enable.dictionary": "false",  # hashes and features never repeat
    "spark.hadoop.parquet.page.size.row.check.max": "200",
    "spark.sql.codegen.wholeStage": "false",  # rows are few and wide, so compiling a query costs more than running it
    "spark.sql.autoBroadcastJoinThreshold": "-1",  # a broadcast table passes through the driver
    "spark.sql.adaptive.autoBroadcastJoinThreshold": "8m",
} | {f"spark.executorEnv.{name}": value for name, value in WORKER_ENVIRONMENT.items()}
# Checking the bytecode of Spark's own jars takes a seventh of a small job's fixed time. No input file is ever a class.
_NO_VERIFYING = " -XX:+IgnoreUnrecognizedVMOptions -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
_INSTALL_JAVA = "On Debian or Ubuntu: apt install default-jre-headless. On macOS: brew install openjdk@17"
_BREWED_JAVAS = ("openjdk@17", "openjdk@21", "openjdk")
_log: Path | None = None


def start_session(master: str | None = None, options: Mapping[str, str] | None = None) -> SparkSession:
    """Give the running session, or start one. Under spark-submit, its master and its settings come first."""
    if versions.VERSION < versions.OLDEST:
        raise MidimatchError(
            "This needs Spark {}.{} or later, and found {}.{}.".format(*versions.OLDEST, *versions.VERSION)
        )
    chosen = dict(options or {}) | ({"spark.master": master} if master else {})
    if _asks_for_connect(chosen):
        raise MidimatchError(versions.NEEDS_CLASSIC)
    if active := SparkSession.getActiveSession():
        versions.check_session(active)
        for name, value in _BATCH_LIMITS.items():  # all that a notebook's or a platform's session cannot do without
            active.conf.set(name, active.conf.get(name, None) or value)
        return active
    if not is_submitted() and SparkContext._gateway is None:
        _launch(chosen)
    SparkContext._ensure_initialized()
    conf = SparkConf().setAll(list(chosen.items()))
    defaults = dict(_DEFAULTS)
    if re.fullmatch(r"local(\[.*\])?", conf.get("spark.master") or "local"):
        defaults |= {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
        defaults |= {"spark.driver.bindAddress": "127.0.0.1", "spark.sql.shuffle.partitions": str(2 * usable_cores())}
        defaults["spark.sql.sources.parallelPartitionDiscovery.threshold"] = "1000000"  # or a task lists each piece
        if _log and os.environ["PYSPARK_PYTHON"] == sys.executable:  # so the workers start with this package at hand
            defaults["spark.python.daemon.module"] = "midimatch_spark.engines.spark.daemon"
    for name, value in defaults.items():
        conf.setIfMissing(name, value)
    versions.quiet_error_logs()
    session = SparkSession.builder.config(conf=conf).getOrCreate()
    if not conf.contains("spark.log.level"):
        session.sparkContext.setLogLevel("WARN")
    return session


def _asks_for_connect(chosen: Mapping[str, str]) -> bool:
    by_environment = "SPARK_REMOTE" in os.environ or "SPARK_CONNECT_MODE_ENABLED" in os.environ
    mode = chosen.get("spark.api.mode") or os.environ.get("SPARK_API_MODE", "")
    by_address = "spark.remote" in chosen or chosen.get("spark.master", "").startswith("sc://")
    return by_environment or by_address or mode.lower() == "connect"


@contextmanager
def configured(session: SparkSession, options: Mapping[str, str]) -> Iterator[None]:
    """Change some of the session's SQL settings for a while."""
    before = {name: session.conf.get(name) or "" for name in options}
    for name, value in options.items():
        session.conf.set(name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            session.conf.set(name, value)


def keep_log() -> Path | None:
    """Keep Spark's log, which is otherwise deleted at exit, and give its path."""
    atexit.unregister(_delete_log)
    return _log


def check_java() -> None:
    """Raise `MidimatchError` unless there is a Java that Spark runs on. Homebrew's, off the path, is found."""
    home, least = os.environ.get("JAVA_HOME"), versions.OLDEST_JAVA
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    if java and (found := _java_version(java)) >= least:
        versions.check_java_is_not_too_new(found)
        return
    prefixes = () if home else (os.environ.get("HOMEBREW_PREFIX", "/opt/homebrew"), "/home/linuxbrew/.linuxbrew")
    for brewed in (f"{prefix}/opt/{name}/bin/java" for prefix in prefixes for name in _BREWED_JAVAS):
        if shutil.which(brewed) and (found := _java_version(brewed)) >= least:
            versions.check_java_is_not_too_new(found)
            os.environ["JAVA_HOME"] = str(Path(brewed).resolve().parents[1])
            return
    if java:
        raise MidimatchError(f"{java} is not Java {least} or later, which Spark needs. {_INSTALL_JAVA}")
    where = f" in JAVA_HOME ({home})" if home else ""
    raise MidimatchError(f"Java was not found{where}, and Spark needs Java {least} or later. {_INSTALL_JAVA}")


def _java_version(java: str) -> int:
    """0 for what is no Java, such as the stub that macOS has in its place. Java 8 calls itself 1.8."""
    printed = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    return int(found[1]) if (found := re.search(r'version "(?:1\.)?(\d+)', printed)) else 0


def _launch(chosen: Mapping[str, str]) -> None:
    global _log
    check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
    conf = SparkConf(loadDefaults=False).setAll(list(chosen.items()))
    if "SPARK_CONF_DIR" not in os.environ and "SPARK_HOME" not in os.environ:
        conf.setIfMissing("spark.driver.memory", "2g" if usable_cores() <= 8 else "3g")
        logging_file = Path(__file__).with_name("log4j2.properties").as_uri()
        # The work is in the Python workers. On a few cores, the JVM's optimising compiler only takes time from them.
        light = (
            " -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:ReservedCodeCacheSize=160m" if usable_cores() <= 4 else ""
        )
        light += _NO_VERIFYING
        conf.setIfMissing("spark.driver.defaultJavaOptions", f"-Dlog4j2.configurationFile={logging_file}{light}")
    descriptor, name = tempfile.mkstemp(prefix="midimatch-spark-", suffix=".log")
    _log = Path(name)
    atexit.register(_delete_log)
    SparkContext._ensure_initialized(gateway=launch_gateway(conf, {"stdout": descriptor, "stderr": descriptor}))
    os.close(descriptor)


def _delete_log() -> None:
    if _log:
        _log.unlink(missing_ok=True)
