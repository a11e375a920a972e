"""Check the DataFrames that are passed to a stage, and fill in the columns that older ones lack."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from midimatch_spark.build import build_digest
from midimatch_spark.errors import InputError
from midimatch_spark.media.isolation import CRASHED, OUR_FAULT


def require_columns(frame: DataFrame, argument: str, columns: Sequence[str], advice: str) -> None:
    """Raise `InputError`, which ends with `advice`, if the DataFrame passed as `argument` lacks any of `columns`."""
    if lacking := [name for name in columns if name not in frame.columns]:
        raise InputError(f"`{argument}` has no column {', '.join(lacking)}. {advice}")


def with_null_columns(frame: DataFrame, *names: str) -> DataFrame:
    """Add those binary columns that a frame lacks, as one does that an earlier release wrote."""
    present = frame.columns
    return frame.selectExpr("*", *(f"cast(null as binary) as {name}" for name in names if name not in present))


def is_earlier_fault() -> Column:
    """Say of a row's `reason` what `media.isolation.is_earlier_builds_fault` does."""
    reason = F.coalesce("reason", F.lit(""))
    return (reason.startswith(OUR_FAULT) | reason.startswith(CRASHED)) & ~reason.contains(build_digest())


def with_orders(pairs: DataFrame) -> DataFrame:
    """Fill in `verify` and `glance_bar`. Pairs that were kept without them are all verified, with no glance."""
    defaults = {"verify": F.lit(True), "glance_bar": F.lit(0.0)}
    known = {name: F.coalesce(name, default) for name, default in defaults.items() if name in pairs.columns}
    return pairs.withColumns(defaults | known)
