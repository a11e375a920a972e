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

import loky
from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from midimatch_spark.errors import MidimatchError
from midimatch_spark.spark import versions

# torch, BLAS and numba would each start a thread for every core, in every worker.
_WORKER_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1") | {
    # Or glibc gives each large array back to the kernel, and faults it in again for the next file.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    # Or macOS kills a forked worker as soon as a library in it touches an Objective-C class.
    "OBJC_DISABLE_INITIALIZE_FORK_SAFETY": "YES",
}
# One row may hold the features of hours of audio.
_BATCH_LIMITS = {"spark.sql.parquet.columnarReaderBatchSize": "64", **versions.BATCH_LIMIT}
_DEFAULTS = {
    "spark.app.name": "midimatch",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.ansi.enabled": "true",  # as in Spark 4, so that a query means the same in every version
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    **_BATCH_LIMITS,
    "spark.hadoop.parquet.block.size": str(4 << 20),  # `identify` reads a row group to get at one row
    "spark.hadoop.parquet.enable.dictionary": "false",  # hashes and features never repeat
    "spark.hadoop.parquet.page.size.row.check.min": "4",
    "spark.hadoop.parquet.page.size.row.check.max": "200",
    "spark.sql.codegen.wholeStage": "false",  # rows are few and wide, so compiling a query costs more than running it
    "spark.sql.autoBroadcastJoinThreshold": "-1",  # a broadcast table passes through the driver
    "spark.sql.adaptive.autoBroadcastJoinThreshold": "8m",
} | {f"spark.executorEnv.{name}": value for name, value in _WORKER_ENVIRONMENT.items()}
# Checking the bytecode of Spark's own jars takes a seventh of a small job's fixed time. No input file is ever a class.
_NO_VERIFYING = " -XX:+IgnoreUnrecognizedVMOptions -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
_INSTALL_JAVA = "On Debian or Ubuntu: apt install default-jre-headless. On macOS: brew install openjdk@17"
_BREWED_JAVAS = ("openjdk@17", "openjdk@21", "openjdk")
_SET_UP_BY = ("PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME")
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
    if "PYSPARK_GATEWAY_PORT" not in os.environ and SparkContext._gateway is None:
        _launch(chosen)
    SparkContext._ensure_initialized()
    conf = SparkConf().setAll(list(chosen.items()))
    defaults = dict(_DEFAULTS)
    if re.fullmatch(r"local(\[.*\])?", conf.get("spark.master") or "local"):
        defaults |= {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
        defaults |= {"spark.driver.bindAddress": "127.0.0.1", "spark.sql.shuffle.partitions": str(2 * _cpus())}
        defaults["spark.sql.sources.parallelPartitionDiscovery.threshold"] = "1000000"  # or a task lists each piece
        if _log and os.environ["PYSPARK_PYTHON"] == sys.executable:  # so the workers start with this package at hand
            defaults["spark.python.daemon.module"] = "midimatch_spark.spark.daemon"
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


def plain_cores(master: str | None, options: Mapping[str, str]) -> int:
    """Count the cores that `start_session` would take, if nothing but some cores of this machine is asked for.

    It is 0 if a session is running, or if Spark has been given any setting: the user then wants Spark itself.
    """
    is_set_up = options or _asks_for_connect({}) or any(name in os.environ for name in _SET_UP_BY)
    local = re.fullmatch(r"local(?:\[(\d+|\*)\])?", master or "local[*]")
    if is_set_up or not local or SparkContext._gateway is not None or versions.VERSION < versions.OLDEST:
        return 0
    return _cpus() if local[1] == "*" else int(local[1] or 1)


def cores(session: SparkSession) -> int:
    """Count the tasks that the cluster runs at once."""
    versions.check_session(session)
    return max(session.sparkContext.defaultParallelism, 1)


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


def _cpus() -> int:
    """Those that this process may run on, within a container's quota. The JVM counts so too, for `local[*]`."""
    return loky.cpu_count()


def _launch(chosen: Mapping[str, str]) -> None:
    global _log
    check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
    conf = SparkConf(loadDefaults=False).setAll(list(chosen.items()))
    if "SPARK_CONF_DIR" not in os.environ and "SPARK_HOME" not in os.environ:
        conf.setIfMissing("spark.driver.memory", "2g" if _cpus() <= 8 else "3g")
        logging_file = Path(__file__).with_name("log4j2.properties").as_uri()
        # The work is in the Python workers. On a few cores, the JVM's optimising compiler only takes time from them.
        light = " -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:ReservedCodeCacheSize=160m" if _cpus() <= 4 else ""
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
