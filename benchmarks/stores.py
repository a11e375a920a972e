"""A store's rows as the search's own types, for the scripts that work below Spark."""

from pathlib import Path

import numpy as np
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from midimatch_spark.hashing.space import Hashed


def read_hashed(store: Path, table: str) -> tuple[list[str], list[Hashed]]:
    """Each file's first path, and its hashes and features."""
    files = [str(file) for file in store.glob("_work/piece-*/part-*") if "features" in pq.read_schema(file).names]
    stored = ds.dataset(files).to_table(columns=["id", "features"], filter=ds.field("features").is_valid())
    features, rows = dict(zip(*stored.to_pydict().values(), strict=True)), pq.read_table(store / table).to_pylist()
    return [row["paths"][0] for row in rows], [
        Hashed(
            row["duration_s"],
            *(np.array(row[name], np.uint64) for name in ("hashes", "coarse_hashes")),
            np.array(row.get("profile", []), np.float32),
            features[row.get("midi_id") or row["audio_id"]],
        )
        for row in rows
    ]
