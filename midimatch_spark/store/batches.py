"""Find things by the batch in which a file entered its table: its kept blocks, and the piece with its features."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from midimatch_spark.errors import InputError
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.manifest import HashState, KeptBlocks
from midimatch_spark.store.migrate import are_blocks_whole
from midimatch_spark.store.parquet import rows_by_id
from midimatch_spark.store.store import Store


def batch_sizes(store: Store, side: Side) -> dict[int, int]:
    """Count the rows of one side's table that each batch gave, in the order of the batches."""
    numbers, counts = np.unique(store.arrow(schemas.TABLE[side], ["batch"])["batch"].to_numpy(), return_counts=True)
    return dict(zip(numbers.tolist(), counts.tolist(), strict=True))


def sound_blocks(store: Store, side: Side, sizes: dict[int, int]) -> list[KeptBlocks]:
    """List the kept blocks that are whole, and whose files are all still in the table. `sizes` is `batch_sizes`."""
    return [
        kept
        for kept in store.manifest.hashing(side).blocks
        if kept.files == sum(size for batch, size in sizes.items() if kept.holds(batch))
        and are_blocks_whole(store, kept)
    ]


def pieces_of(store: Store, side: Side, batches: Iterable[int]) -> list[str]:
    """Name the pieces in which the files of some batches were hashed."""
    pieces = {batch.number: batch.piece for batch in store.manifest.hashing(side).batches}
    wanted = set(batches)
    # Rows that were lost and restored have a number of their own, and may lie anywhere.
    return (
        [piece for number, piece in pieces.items() if number in wanted] if wanted <= set(pieces) else [*pieces.values()]
    )


def pieces_of_files(state: HashState) -> list[str]:
    """Name the pieces that have a row for each file that one side has read and not dropped."""
    later = [batch.piece for batch in state.batches if batch.number > (state.folded or 0)]
    return [state.files, *later] if state.files else later


def stored_rows(
    store: Store, side: Side, ids: Collection[str], batches: Iterable[int], columns: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """Read what a local store keeps beside its table, such as `features`, of a few files of the given batches."""
    found = rows_by_id(store.piece_files(pieces_of(store, side, batches)), ids, columns)
    if lost := len(set(ids)) - len(found):
        raise lost_hashes(store, lost)
    return found


def lost_hashes(store: Store, count: int) -> InputError:
    """Make the error for files whose content is in none of the batches."""
    return InputError(f"{store.path}: _work has lost the hashes of {count:,} files. Restore it, or make a new store.")
