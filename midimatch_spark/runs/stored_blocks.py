"""The search's blocks, which a store keeps from run to run."""

from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Layout, Shared
from midimatch_spark.engines.progress import Progress
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import blocks
from midimatch_spark.stages.blocks import Files
from midimatch_spark.stages.search import PACKING_MS, guessed_ms, pack
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import batch_sizes, sound_blocks
from midimatch_spark.store.manifest import KeptBlocks
from midimatch_spark.store.parquet import stream_parts
from midimatch_spark.store.store import Store

_WINDOW_S = 30
_BYTES_AT_ONCE = 32 << 20
# Hashes shrink by a third. Many more tiles read a block of recordings, and each would pay for that.
_LAYOUT = {"midi": Layout("zstd"), "audio": Layout("none")}


def update_blocks(store: WorkingStore, searcher: Shared[Searcher], edges: Collection[int], progress: Progress) -> None:
    """Pack the batches of either side that have no blocks yet or have lost a file.

    No piece of recordings goes on beyond a batch that is in `edges`.
    """
    sizes = {side: batch_sizes(store, side) for side in schemas.TABLE}
    steps: list[tuple[Side, list[int]]] = []
    for side, of_side in sizes.items():
        state = store.manifest.hashing(side)
        state.blocks = sound_blocks(store, side, of_side)
        steps += [(side, run) for run in _unpacked_runs(list(of_side), state.blocks, edges if side == "audio" else ())]
    counts = [(side, sum(sizes[side][batch] for batch in batches)) for side, batches in steps]
    costs = [PACKING_MS[side] * count for side, count in counts]
    new_shares = sum(count / sum(sizes[side].values()) for side, count in counts)  # of all pairs, roughly
    seconds = pc.sum(store.arrow("recordings", ["duration_s"])["duration_s"]).as_py()
    searching_ms = min(new_shares, 1) * guessed_ms(sum(sizes["midi"].values()), seconds / _WINDOW_S)
    for side, batches in progress.each(steps, costs, then=searching_ms):
        table = schemas.TABLE[side]
        files = store.arrow(table, [schemas.ID[side], "batch"], ("batch", batches))
        piece = store.write_piece(pack(store.engine, side, store.stored_table(table), files, searcher), _LAYOUT[side])
        windows = pc.sum(store.narrow([piece], "windows long")["windows"]).as_py()
        store.manifest.hashing(side).blocks.append(KeptBlocks(piece, batches[0] - 1, batches[-1], len(files), windows))
        store.save()


def _unpacked_runs(batches: Sequence[int], kept: Sequence[KeptBlocks], edges: Collection[int]) -> Iterator[list[int]]:
    run: list[int] = []
    for batch in batches:
        is_packed = any(one.holds(batch) for one in kept)
        if run and (is_packed or any(run[-1] <= edge < batch for edge in edges)):
            yield run
            run = []
        if not is_packed:
            run.append(batch)
    if run:
        yield run


class StoredBlocks:
    """The `count` files of one side of a local store, a tile's worth at a time: from kept blocks, or else its table."""

    def __init__(self, store: Store, side: Side, searcher: Searcher) -> None:
        self.store = store
        self.side = side
        self.searcher = searcher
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
        held = []
        for block in self._blocks():
            held.append(block)
            if sum(one.nbytes for one in held) > _BYTES_AT_ONCE:
                yield Files.of(held)
                held = []
        if held:
            yield Files.of(held)

    def _blocks(self) -> Iterator[pa.RecordBatch]:
        for rows in stream_parts(self.store.piece_files([kept.piece for kept in self._kept]), ["block"], rows=4):
            yield from (blocks.from_bytes(value.as_buffer()) for value in rows["block"])
        columns = schemas.names(blocks.SCHEMA[self.side])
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
