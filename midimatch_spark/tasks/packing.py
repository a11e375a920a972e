"""From rows of `midis` or `recordings` to rows of `schemas.BLOCKS`."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import pyarrow as pa

from midimatch_spark.lookup import blocks
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.store import schemas

_FILES_PER_BLOCK = 64  # about 1 MB of whole songs


def pack_recordings(searcher: Searcher, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Pack rows that have an `id` and the `blocks.TABLE_COLUMNS`."""
    size = min(_FILES_PER_BLOCK, searcher.settings.windows_per_tile)
    for block in (batch.slice(start, size) for batch in batches for start in range(0, len(batch), size)):
        windows = blocks.count_windows(blocks.hash_counts(block), searcher)
        yield _row("", blocks.with_layouts(block, searcher), windows)


def pack_midis(searcher: Searcher, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Pack such rows, which start with a `group` and are sorted by it. No block has files of two groups."""
    size = min(_FILES_PER_BLOCK, searcher.settings.midis_per_tile)
    for batch in batches:
        groups, end = batch["group"].to_pylist(), 0
        for group, members in groupby(groups):
            start, end = end, end + len(list(members))
            for first in range(start, end, size):
                rows = batch.select(batch.schema.names[1:]).slice(first, min(size, end - first))
                yield _row(group, blocks.with_chances(rows, searcher), 0)


def _row(group: str, block: pa.RecordBatch, windows: int) -> pa.RecordBatch:
    values = [group], [windows], [blocks.to_bytes(block)]
    return pa.RecordBatch.from_arrays(list(map(pa.array, values)), schemas.names(schemas.BLOCKS))
