"""A *block*: what the search needs of a few dozen files, as one binary value in Arrow's stream format.

Its columns are `id`, `hashes`, `coarse_hashes`, `descriptors`, and a recording's `profile` or a MIDI file's `chance`.
A kept block of recordings also has the `codes`, `signatures` and `rhythms` of `searching.steps`, if it needs those.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.pacing import pace
from midimatch_spark.hashing.space import Hashed, descriptors_from
from midimatch_spark.searching.index import Place
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.searching.steps import StripedIndex
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas

_LAYOUT = ("codes", "signatures", "rhythms")
_SHARED = "hashes array<long>, coarse_hashes array<long>, descriptors binary"
SCHEMA: dict[Side, str] = {"midi": _SHARED, "audio": f"{_SHARED}, profile array<float>"}  # of a table, beside the id


class Files(NamedTuple):
    """The files of some blocks, in the order of their ids, so that a tie falls the same way in and between tiles."""

    ids: np.ndarray
    hashed: list[Hashed]
    chances: list[np.ndarray]
    layouts: Sequence[tuple[bytes, ...]] = ()  # each recording's `_LAYOUT`, if all have it

    @classmethod
    def of(cls, blocks: Iterable[pa.RecordBatch], left_out: Collection[str] = ()) -> "Files":
        """Gather some blocks, less the ids that are `left_out`. Hashes are not copied."""
        ids: list[str] = []
        hashed: list[Hashed] = []
        chances: list[np.ndarray] = []
        layouts: list[tuple[bytes, ...]] = []
        for block in blocks:
            ids += block["id"].to_pylist()
            hashed += _hashed(block)
            chances += _lists(block["chance"]) if "chance" in block.schema.names else []
            if set(_LAYOUT) <= set(block.schema.names):
                layouts += zip(*(block[name].to_pylist() for name in _LAYOUT), strict=True)
        order = sorted((n for n, key in enumerate(ids) if key not in left_out), key=ids.__getitem__)

        def ordered(values: list) -> list:
            return [values[n] for n in order] if len(values) == len(ids) else []

        return cls(np.array(ordered(ids), object), ordered(hashed), ordered(chances), ordered(layouts))


def to_bytes(block: pa.RecordBatch) -> bytes:
    """Pack a block as one value."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, block.schema) as writer:
        writer.write_batch(block)
    return sink.getvalue().to_pybytes()


def from_bytes(data: bytes | pa.Buffer) -> pa.RecordBatch:
    """Open what `to_bytes` gave, without copying it."""
    block = pa.ipc.open_stream(data).read_next_batch()
    block.validate(full=True)
    return block


def with_chances(midis: pa.RecordBatch, searcher: Searcher) -> pa.RecordBatch:
    """Make a block of some rows of `midis`, by measuring each file's `Searcher.chance`."""
    chances = pa.array([searcher.chance(midi) for midi in _hashed(midis)], pa.list_(pa.float64()))
    return pa.RecordBatch.from_arrays([*midis.columns, chances], [*midis.schema.names, "chance"])


def with_layouts(recordings: pa.RecordBatch, searcher: Searcher) -> pa.RecordBatch:
    """Make a block of some rows of `recordings`, with what each search would otherwise work out again."""
    index = searcher.index(hashed := _hashed(recordings))
    if not isinstance(index, StripedIndex):
        return recordings
    codes = np.split(index.targets.codes, np.cumsum([len(one.coarse) for one in hashed])[:-1])
    signatures = np.split(index.targets.signatures, index.first_window[1:])
    added = [pa.array([values.tobytes() for values in column]) for column in (codes, signatures, index.rhythms)]
    return pa.RecordBatch.from_arrays([*recordings.columns, *added], [*recordings.schema.names, *_LAYOUT])


def hash_counts(block: pa.RecordBatch) -> np.ndarray:
    """Count each file's hashes."""
    return np.diff(block["hashes"].offsets.to_numpy())


def count_windows(counts: np.ndarray, searcher: Searcher) -> int:
    """Estimate how many windows are searched, in recordings that have so many hashes."""
    hashes, fewer = searcher.window_estimate
    return int(np.maximum(np.floor(counts / hashes - fewer + 0.5), 1).sum())


def search_tile(midis: Files, recordings: Files, searcher: Searcher, plan: SearchPlan) -> pa.Table:
    """Find each MIDI file's candidates among the recordings, as rows of `schemas.PAIR`."""
    index = searcher.index(recordings.hashed)
    if recordings.layouts and isinstance(index, StripedIndex):
        codes, signatures, rhythms = (bytearray().join(column) for column in zip(*recordings.layouts, strict=True))
        index.targets.codes = np.frombuffer(codes, np.uint16)
        index.targets.signatures = np.frombuffer(signatures, np.int8).reshape(len(index.owner), -1)
        index.rhythms = np.frombuffer(rhythms, np.int8).reshape(len(recordings.ids), -1)
    found = list(pace(index.search(midis.hashed, midis.chances, plan), len(midis.ids)))
    ids = {
        "midi_id": np.repeat(midis.ids, [len(nearest.recording) for nearest in found]),
        "audio_id": recordings.ids[np.concatenate([nearest.recording for nearest in found])],
    }
    places = {name: np.concatenate([nearest.columns[name] for nearest in found]) for name in Place._fields}
    return pa.table(ids | places, schemas.arrow_schema(schemas.PAIR))


def _hashed(block: pa.RecordBatch) -> list[Hashed]:
    fine, coarse = (_lists(block[name], np.uint64) for name in ("hashes", "coarse_hashes"))
    profiles = _lists(block["profile"]) if "profile" in block.schema.names else [np.zeros(0, np.float32)] * len(block)
    descriptors = map(descriptors_from, block["descriptors"].to_pylist())
    files = zip(fine, coarse, profiles, descriptors, strict=True)
    return [Hashed(0, hashes, pooled, profile, descriptors=rows) for hashes, pooled, profile, rows in files]


def _lists(column: pa.ListArray, viewed_as: type | None = None) -> list[np.ndarray]:
    values = column.values.to_numpy()
    values = values.view(viewed_as) if viewed_as else values
    return [values[start:end] for start, end in pairwise(column.offsets.to_numpy().tolist())]
