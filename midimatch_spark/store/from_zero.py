"""The table `parts` of release 0.1.0 counts channels and programs from 1. Every other table counts them from 0."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.store.damage import is_users_own, name_of
from midimatch_spark.store.manifest import Manifest

COLUMNS = ("channel", "program")


def parts_count_from_one(table: str, files: Sequence[str], manifest: Manifest) -> bool:
    """Tell whether some files of a table are that release's `parts`. It listed no table's files in the manifest."""
    listed = manifest.files.get(table, {})
    return table == "parts" and not any(
        name in listed or is_users_own(name, table, manifest) for name in map(name_of, files)
    )


def with_parts_from_zero(rows: pa.Table) -> pa.Table:
    """Take 1 from those of the `COLUMNS` that are there."""
    for place, name in enumerate(rows.column_names):
        if name in COLUMNS:
            rows = rows.set_column(place, name, pc.subtract(rows[name], pa.scalar(1, rows[name].type)))
    return rows
