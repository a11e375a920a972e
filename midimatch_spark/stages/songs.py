"""The three steps of `songs` that run in tasks: sketch each file, find its neighbours, and compare pairs."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.hashing.frames import embedding_from
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import read_midi
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.songs.comparison import compare, prepared
from midimatch_spark.songs.neighbours import nearest_pairs
from midimatch_spark.songs.sketches import sketch_of
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.narrow import in_ranges, tasks_by
from midimatch_spark.store.schemas import Row

# A file that could not be sketched has only its id.
SKETCHES = "midi_id string, descriptor binary, signature binary, duration_s double, parts int, notes int, frames binary"
COMPARED = "first string, second string, measures binary"
_NEIGHBOURS = "first int, second int"
_QUERIES_PER_TASK, _PAIRS_PER_TASK = 2048, 1000


def sketched(
    engine: Engine, hashed: Rows, midi_ids: list[str], hasher: HasherFile, timeout_s: int, *, is_its_own: bool
) -> Rows:
    """Sketch some MIDI files. If the `hashed` rows are this hasher's own, the tower need not run again."""
    schema = "id string, features binary" + (", embedding binary, descriptors binary" if is_its_own else "")
    tasks = in_ranges(pa.table({"id": midi_ids}), engine.task_count(len(midi_ids)))
    work = partial(_sketch_all, engine.share(hasher, hasher.digest), timeout_s)
    return engine.map(work, SKETCHES, Dealt(hashed, schema, tasks))


def neighbours(engine: Engine, descriptors: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Pair each of the rows `queries` with its nearest among int8 descriptors, as two columns of row numbers."""
    tasks = in_ranges(pa.table({"query": queries}), max(-(-len(queries) // _QUERIES_PER_TASK), engine.cores))
    found = engine.map(partial(_search, engine.share(descriptors)), _NEIGHBOURS, tasks)
    return np.column_stack(engine.collect(found, _NEIGHBOURS).columns)


def compared(engine: Engine, pairs: pa.Table, sketches: Rows) -> Rows:
    """Compare pairs of MIDI ids, `first` and `second`. `measures` is the bytes of a `comparison.MEASURES`."""
    pairs = in_ranges(pairs.sort_by("first"), engine.task_count(len(pairs), _PAIRS_PER_TASK))
    sides = [
        Dealt(sketches, "midi_id string, frames binary", tasks_by(pairs, side, "midi_id"))
        for side in ("first", "second")
    ]
    return engine.map(_compare_all, COMPARED, pairs, *sides)


def _sketch_all(hasher: Shared[HasherFile], timeout_s: int, files: Share) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    seen = set[str]()
    for file in files:
        if file["features"] is not None and file["id"] not in seen:
            seen.add(file["id"])
            try:
                yield {"midi_id": file["id"]} | child.call(_sketch, file)
            except UnusableFile:
                yield {"midi_id": file["id"]}


def _sketch(hasher: HasherFile, file: Row) -> Row:
    assert isinstance(hasher.hasher, TowerHasher)
    midi = read_midi(file["features"])
    return sketch_of(midi, hasher.hasher, file.get("embedding") or b"", file.get("descriptors") or b"")._asdict()


def _search(descriptors: Shared[np.ndarray], queries: Share) -> Iterator[Row]:
    units = unit_rows(descriptors.value.astype(np.float32))
    for first, second in nearest_pairs(units, queries.whole()["query"].to_numpy()):
        yield {"first": first, "second": second}


def _compare_all(pairs: Share, firsts: Share, seconds: Share) -> Iterator[Row]:
    """The first files are held while the second ones go by."""
    partners = defaultdict[str, list[str]](list)
    for pair in pairs:
        partners[pair["second"]].append(pair["first"])
    held = {file["midi_id"]: prepared(embedding_from(file["frames"])) for file in firsts}
    for file in seconds:
        frames = prepared(embedding_from(file["frames"]))
        for first in partners.pop(file["midi_id"], ()):
            yield {"first": first, "second": file["midi_id"], "measures": compare(held[first], frames).tobytes()}
