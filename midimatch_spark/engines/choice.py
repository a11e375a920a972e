"""Choose the engine for a command."""

import os
import re
import sys
from functools import partial

from midimatch_spark.engines.embedded import EmbeddedEngine
from midimatch_spark.engines.engine import Engine
from midimatch_spark.engines.pool import usable_cores
from midimatch_spark.settings import Settings

_SUBMITTED = "PYSPARK_GATEWAY_PORT"  # spark-submit sets it
_SPARKS_SETTINGS = ("PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR")


def choose_engine(master: str | None, settings: Settings) -> Engine:
    """Give the embedded engine, unless the call, the settings or the way that this process was started ask for Spark.

    A `master` such as `local[4]` only says how many cores to use. Neither engine starts before it has work.
    """
    spark = partial(_spark_engine, master, settings)
    local = re.fullmatch(r"local(?:\[([1-9]\d*|\*)\])?", master or "local[*]")
    if not local or settings.engine.name == "spark" or (settings.engine.name == "auto" and _is_set_up(settings)):
        return spark()
    return EmbeddedEngine(usable_cores() if local[1] == "*" else int(local[1] or 1), spark)


def is_submitted() -> bool:
    """Tell whether spark-submit started this process."""
    return _SUBMITTED in os.environ


def _is_set_up(settings: Settings) -> bool:
    has_settings = bool(settings.spark) or any(name in os.environ for name in _SPARKS_SETTINGS)
    return has_settings or is_submitted() or _is_running()


def _is_running() -> bool:
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    return getattr(context, "_active_spark_context", None) is not None


def _spark_engine(master: str | None, settings: Settings) -> Engine:
    from midimatch_spark.engines.spark.engine import SparkEngine
    from midimatch_spark.engines.spark.session import start_session

    return SparkEngine(partial(start_session, master, settings.spark))
