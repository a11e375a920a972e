"""A local store's recordings, searched in this process."""

from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.lookup.library import Library
from midimatch_spark.store.parquet import open_part
from midimatch_spark.store.store import Store


def load_library(store: Store, space: HashSpace) -> tuple[Library, pa.Table]:
    """Load the library of the store's audio, and the `audio_id` and `paths` of its recordings in order."""
    table = store.arrow("recordings", ("audio_id", "paths", "hashes"), ("kind", ["audio"])).sort_by("audio_id")
    column = table["hashes"].combine_chunks()
    hashes = np.split(column.flatten().to_numpy().view(np.uint64), np.cumsum(pc.list_value_length(column))[:-1])
    # Features are too large to load, so note the row group that holds each recording's.
    homes: dict[str, tuple[str, int, int]] = {}
    for path in store.piece_files([batch.piece for batch in store.manifest.hash_audio.batches]):
        with open_part(path) as file:
            for group in range(file.num_row_groups):
                rows = file.read_row_group(group, ["id", "duration_s"]).to_pydict()
                homes |= {key: (path, group, n) for n, key in enumerate(rows["id"]) if rows["duration_s"][n]}

    @lru_cache(maxsize=32)
    def row_group(path: str, group: int) -> pa.ChunkedArray:
        with open_part(path) as file:
            return file.read_row_group(group, ["features"])["features"]

    def features(number: int) -> bytes:
        path, group, row = homes[table["audio_id"][number].as_py()]
        return row_group(path, group)[row].as_py()

    return Library(space, hashes, features), table.drop_columns("hashes")
