"""Refuse a local folder that only the driver sees, if executors must write to it or it is lost with the driver."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from midimatch_spark.engines.engine import TASK
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import is_remote, local_path
from midimatch_spark.store.schemas import Row

if TYPE_CHECKING:
    from midimatch_spark.engines.spark.engine import SparkEngine

_ADVICE = "Give a URI such as hdfs://... or s3a://..., or a folder that is mounted on every machine."
_ANSWER = "is_there boolean"


def check_outlives_driver(engine: "SparkEngine", path: str) -> None:
    """Raise `InputError` for a place to write to that is lost with the driver's container, in cluster mode."""
    if not is_remote(path) and _in_cluster_mode(engine):
        check_is_shared(engine, local_path(path))


def check_is_shared(engine: "SparkEngine", path: str) -> None:
    """Raise `InputError` unless the executors see the driver's own folder at an absolute path, which need not exist."""
    if _in_cluster_mode(engine):
        if Path(path).is_relative_to(os.getcwd()):  # an executor on the same machine sees it, while it lasts
            raise InputError(f"{path}: in cluster mode the driver's working folder is deleted with it. {_ADVICE}")
    elif str(engine.spark.sparkContext.master).partition("[")[0] == "local":
        return
    nearest = next(folder for folder in (Path(path), *Path(path).parents) if folder.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".midimatch-", dir=nearest) as token:
        tasks = pa.table({TASK: range(engine.cores), "file": [token.name] * engine.cores})
        answers = engine.collect(engine.map(_look, _ANSWER, tasks), _ANSWER)
    if not all(answers["is_there"].to_pylist()):
        raise InputError(f"{path}: is on the driver's own disk, which the executors do not see. {_ADVICE}")


def _in_cluster_mode(engine: "SparkEngine") -> bool:
    """Kubernetes starts a cluster-mode driver in its pod as a client."""
    conf = engine.spark.sparkContext.getConf()
    return conf.get("spark.submit.deployMode") == "cluster" or conf.get("spark.kubernetes.submitInDriver") == "true"


def _look(files: Share) -> Iterator[Row]:
    return ({"is_there": os.path.exists(row["file"])} for row in files)
