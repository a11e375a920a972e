"""Spark as an engine: its sessions, its file systems and its tasks. Only this package imports pyspark."""

import os
import sys
from glob import glob
from importlib.util import find_spec

from midimatch_spark.errors import MidimatchError

# pyspark is no dependency, because installing it would shadow a cluster's own. That one lies in SPARK_HOME.
if "pyspark" not in sys.modules and not find_spec("pyspark"):
    if _home := os.environ.get("SPARK_HOME"):
        sys.path += glob(os.path.join(_home, "python", "lib", "py*.zip"))
    if not find_spec("pyspark"):
        raise MidimatchError(
            "Spark was not found. On a cluster, use spark-submit or set SPARK_HOME. Elsewhere, run: pip install pyspark"
        )
