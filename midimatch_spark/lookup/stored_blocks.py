"""One side of a local store, read a tile's worth at a time with no Spark: from kept blocks, or else from its table."""

from collections.abc import Iterator

import pyarrow as pa

from midimatch_spark.lookup import blocks
from midimatch_spark.lookup.blocks import Files
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import batch_sizes, sound_blocks
from midimatch_spark.store.parquet import stream_parts
from midimatch_spark.store.store import Store

_BYTES_AT_ONCE = 32 << 20


class StoredBlocks:
    """The `count` files of one side. A store that lacks the side's table has none."""

    def __init__(self, store: Store, side: Side, searcher: Searcher) -> None:
        self.store, self.side, self.searcher = store, side, searcher
        sizes = batch_sizes(store, side) if store.manifest.hashing(side).version else {}
        usable = side == "audio" or store.manifest.search.chance_key == chance_key(searcher)
        self._kept = sound_blocks(store, side, sizes) if usable else []
        self._unpacked = [batch for batch in sizes if not any(kept.holds(batch) for kept in self._kept)]
        self.count = sum(sizes.values())

    def windows(self) -> int:
        """Count the windows of all recordings, as `Searcher.plan` takes them."""
        counted = (blocks.count_windows(blocks.hash_counts(rows), self.searcher) for rows in self._rows(["hashes"]))
        return sum(kept.windows for kept in self._kept) + sum(counted)

    def __iter__(self) -> Iterator[Files]:
        held, size = [], 0
        for block in self._blocks():
            held.append(block)
            if (size := size + block.nbytes) > _BYTES_AT_ONCE:
                yield Files.of(held)
                held, size = [], 0
        if held:
            yield Files.of(held)

    def _blocks(self) -> Iterator[pa.RecordBatch]:
        for rows in stream_parts(self.store.piece_files([kept.piece for kept in self._kept]), ["block"], rows=4):
            yield from (blocks.from_bytes(value.as_buffer()) for value in rows["block"])
        columns = blocks.TABLE_COLUMNS[self.side]
        for rows in self._rows([schemas.ID[self.side], *columns]):
            block = pa.RecordBatch.from_arrays(rows.columns, ["id", *columns])
            yield blocks.with_chances(block, self.searcher) if self.side == "midi" else block

    def _rows(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        if self._unpacked:
            files = self.store.local_files(self.store.places(schemas.TABLE[self.side]))
            yield from stream_parts(files, columns, ("batch", self._unpacked))


def chance_key(searcher: Searcher) -> list[float]:
    """List the settings that a MIDI file's `Searcher.chance` depends on."""
    return [searcher.space.penalty[0], searcher.space.gully]
