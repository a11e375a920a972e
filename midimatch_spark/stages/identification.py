"""Many probes against many recordings, in tiles: for folders of queries, and for finding duplicates."""

from collections.abc import Iterator
from functools import partial
from math import ceil

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Blocks, Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.lookup.library import Library
from midimatch_spark.lookup.probes import Probe, probes_of_file, probes_of_stored
from midimatch_spark.media.analysis_files import NotAnAnalysis, refuse_as_query
from midimatch_spark.media.arrays import pack_arrays, unpack_arrays
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.searching.hits import Hit
from midimatch_spark.sources.items import Source
from midimatch_spark.sources.remote import Connections
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.narrow import in_ranges, in_turn
from midimatch_spark.stages.reading import items_in
from midimatch_spark.store.schemas import Row

# A query that cannot be used has a `reason` in place of a hit.
HITS = "query string, audio_id string, log_odds double, offset_s double, semitones int, speed double, reason string"
_BLOCK = "block binary"  # of one query or one recording: its name, and then its arrays
_TILE_HASHES, _TILE_QUERIES = 400_000, 300  # with their features, 70 MB and 40 MB
_DUPLICATES_PLACED = 24
_SAME_MUSIC = 5  # log odds; every pair of a store is a chance for a false link, and one link joins two groups


def hits_of_files(
    engine: Engine, listing: pa.Table, count: int, hashed: Rows, audio: pa.Table, hasher: HasherFile, timeout_s: int
) -> pa.Table:
    """Find about `count` listed queries among the `audio`, which has the `id` and `duration_s` of `hashed` rows.

    A query has a hit in each tile.
    """
    reach = engine.reach(listing["file"].to_pylist())
    work = partial(_probe_files, engine.share(hasher, hasher.digest), timeout_s, reach.connections)
    queries = engine.map_files(work, _BLOCK, in_turn(listing, engine.task_count(len(listing))), reach)
    return _search(engine, queries, count, hashed, audio, hasher.space, copies=False)


def hits_of_stored(engine: Engine, hashed: Rows, audio: pa.Table, space: HashSpace) -> pa.Table:
    """Find every recording that shares a stretch of sound with another, or with itself."""
    queries = engine.map(_probe_stored, _BLOCK, _dealt(engine, hashed, audio))
    return _search(engine, queries, len(audio), hashed, audio, space, copies=True)


def _probes_of_query(hasher: HasherFile, path: str, source: Source) -> list[Probe]:
    refuse_as_query(path, source)
    return probes_of_file(hasher, source)


def _dealt(engine: Engine, hashed: Rows, audio: pa.Table) -> Dealt:
    tasks = in_ranges(audio.select(["id"]), engine.task_count(len(audio)))
    return Dealt(hashed, "id string, hashes array<long>, features binary", tasks)


def _search(
    engine: Engine, queries: Rows, count: int, hashed: Rows, audio: pa.Table, space: HashSpace, *, copies: bool
) -> pa.Table:
    columns = ceil(audio["duration_s"].to_numpy().sum() / HASH_S / _TILE_HASHES)
    rows = max(ceil(count / _TILE_QUERIES), ceil(engine.cores / columns))
    recordings = engine.map(_pack_recordings, _BLOCK, _dealt(engine, hashed, audio))
    found = engine.cross(partial(_search_tile, space, copies), HITS, Blocks(queries, rows), Blocks(recordings, columns))
    return engine.collect(found, HITS)


def _recordings(share: Share) -> Iterator[tuple[str, np.ndarray, bytes]]:
    seen = set[str]()
    for row in share:
        if row["features"] is not None and row["id"] not in seen:
            seen.add(row["id"])
            yield row["id"], np.array(row["hashes"], np.int64).view(np.uint64), row["features"]


def _pack_recordings(share: Share) -> Iterator[Row]:
    for audio_id, hashes, features in _recordings(share):
        yield {"block": pack_arrays(np.array(audio_id), hashes, np.frombuffer(features, np.uint8))}


def _query_block(name: str, probes: list[Probe], reason: str = "") -> Row:
    return {"block": pack_arrays(np.array([name, reason]), *(np.asarray(field) for probe in probes for field in probe))}


def _probe_stored(share: Share) -> Iterator[Row]:
    return (_query_block(key, probes_of_stored(hashes, features)) for key, hashes, features in _recordings(share))


def _probe_files(hasher: Shared[HasherFile], timeout_s: int, connections: Connections, files: Share) -> Iterator[Row]:
    child = isolated(hasher.value, timeout_s)
    for path, source, reason in (item for file in files for item in items_in("audio", file, connections)):
        try:
            if reason:
                raise UnusableFile(reason)
            if source is not None:
                yield _query_block(path, child.call(_probes_of_query, path, source))
        except NotAnAnalysis:
            continue
        except UnusableFile as error:
            yield _query_block(path, [], str(error))


def _search_tile(space: HashSpace, copies: bool, queries: list[bytes], recordings: list[bytes]) -> Iterator[Row]:
    ids, hashes, features = zip(*sorted(map(unpack_arrays, recordings), key=lambda arrays: str(arrays[0])), strict=True)
    library = Library(space, hashes, lambda number: features[number].tobytes())
    for about, *arrays in map(unpack_arrays, queries):
        query, reason = about.tolist()
        if reason:
            yield {"query": query, "reason": reason}
            continue
        probes = [Probe(float(arrays[n]), arrays[n + 1], arrays[n + 2]) for n in range(0, len(arrays), 3)]
        for hit in _copies(library, probes) if copies else [library.identify(probes)]:
            yield hit._asdict() | {"query": query, "audio_id": str(ids[hit.recording])}


def _copies(library: Library, probes: list[Probe]) -> Iterator[Hit]:
    """Hits until a few have failed. A copy is in its own key, or next to it if it is tuned near a quarter tone."""
    for probe in probes:
        failures = 0
        for hit in library.hits(probe, keys=3, placed=_DUPLICATES_PLACED):
            if hit.log_odds >= _SAME_MUSIC:
                yield hit
            elif (failures := failures + 1) == 3:
                break
