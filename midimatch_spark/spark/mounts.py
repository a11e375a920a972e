"""Refuse a local folder that only the driver sees, if executors must write to it or it is lost with the driver."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import is_remote, local_path
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row

_ADVICE = "Give a URI such as hdfs://... or s3a://..., or a folder that is mounted on every machine."


def is_submitted() -> bool:
    """Tell whether spark-submit started this process. Nothing else starts a driver in cluster mode."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def check_outlives_driver(spark: SparkSession, path: str) -> None:
    """Raise `InputError` for a place to write to that is lost with the driver's container, in cluster mode."""
    if _in_cluster_mode(spark) and not is_remote(path):
        check_is_shared(spark, local_path(path))


def check_is_shared(spark: SparkSession, path: str) -> None:
    """Raise `InputError` unless the executors see the driver's own folder at an absolute path, which need not exist."""
    if _in_cluster_mode(spark):
        if Path(path).is_relative_to(os.getcwd()):  # an executor on the same machine sees it, while it lasts
            raise InputError(f"{path}: in cluster mode the driver's working folder is deleted with it. {_ADVICE}")
    elif str(spark.sparkContext.master).partition("[")[0] == "local":
        return
    nearest = next(folder for folder in (Path(path), *Path(path).parents) if folder.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".midimatch-", dir=nearest) as token:
        tasks = spark.range(0, cores(spark), 1, cores(spark))
        answers = map_rows(tasks, partial(_look_for, token.name), "is_there boolean").collect()
    if not all(answer.is_there for answer in answers):
        raise InputError(f"{path}: is on the driver's own disk, which the executors do not see. {_ADVICE}")


def _in_cluster_mode(spark: SparkSession) -> bool:
    """Kubernetes starts a cluster-mode driver in its pod as a client."""
    conf = spark.sparkContext.getConf()
    return conf.get("spark.submit.deployMode") == "cluster" or conf.get("spark.kubernetes.submitInDriver") == "true"


def _look_for(token: str, rows: Iterator[Any]) -> Iterator[Row]:
    return ({"is_there": os.path.exists(token)} for _ in rows)
