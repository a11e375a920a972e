"""Work out which of a store's MIDI files are one song, doing only what is new.

Tasks sketch and compare files, with checkpoints. The driver holds half a kilobyte for each file and less for
each compared pair, and groups them all again whenever there is a new one.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.build import build_digest
from midimatch_spark.engines.engine import Dealt
from midimatch_spark.hashing.space import DESCRIPTOR_SIZE
from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.runs.pairs import accepted_matches
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.songs.comparison import MEASURES
from midimatch_spark.songs.grouping import Files, Links, grouped
from midimatch_spark.songs.identities import lasting_ids, representatives
from midimatch_spark.songs.neighbours import nearest_pairs, sharing_pairs
from midimatch_spark.songs.sketches import SIGNATURE_SIZE
from midimatch_spark.stages import songs as stages
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.kept_settings import settings_for
from midimatch_spark.store.manifest import SongsState
from midimatch_spark.store.schemas import Row

_COLUMNS = ["midi_id", "song_id", "arrangement_id", "representative"]
_PAIR = ["first", "second"]
_FILES_PER_CORE, _PAIRS_PER_CORE = 2000, 10_000  # between checkpoints
_PRODUCTS_ON_DRIVER = 10**7  # of descriptors. So few take less time than a job takes to start.
_MOST_CHECKPOINTS = 16  # of a step. Each reads through all sketches.
Items = TypeVar("Items", list[str], np.ndarray)


class Work(NamedTuple):
    """What one run did: the files that it sketched, and the pairs that it compared."""

    sketched: int = 0
    compared: int = 0


def group_songs(store: WorkingStore, say: Say) -> dict[str, int]:
    """Do `update_songs` as a command of its own."""
    settings = settings_for(store, store.call, ("hash",), say)
    store.require("midis")
    with store.writing():
        return update_songs(store, settings)


def update_songs(store: WorkingStore, settings: Settings) -> dict[str, int]:
    """Bring the table `songs` up to date. Gives its `files`, `songs` and `arrangements`, and the fields of `Work`."""
    accepted = accepted_matches(store) if "matches" in store.tables() else []
    work = _update_groups(store, store.arrow("midis", ["midi_id"])["midi_id"].to_pylist(), accepted, settings)
    state = store.manifest.songs
    assert state.groups
    rows = store.arrow_pieces([state.groups], _COLUMNS)
    if state.published != state.inputs or not store.is_whole("songs"):
        store.publish("songs", rows)
        state.published = state.inputs
        store.save()
    distinct = {f"{name}s": len(pc.unique(rows[f"{name}_id"])) for name in ("song", "arrangement")}
    return {"files": len(rows)} | distinct | work._asdict()


def songs_for_export(store: WorkingStore, accepted: Sequence[Row], settings: Settings) -> dict[str, Row]:
    """Map the MIDI id of each accepted match to its `song_id` and `arrangement_id`.

    A table `songs` is brought up to date first. If there is none, only the accepted files are grouped.
    """
    wanted = {match["midi_id"] for match in accepted}
    if not wanted:
        return {}
    if store.manifest.songs.published:
        update_songs(store, settings)
    else:  # a file that is no longer accepted still holds its song together, and keeps its id
        present = set(store.arrow("midis", ["midi_id"])["midi_id"].to_pylist())
        _update_groups(store, list(wanted | (present & _earlier(store).keys())), accepted, settings)
    return {key: row for key, row in _earlier(store).items() if key in wanted}


def _earlier(store: WorkingStore) -> dict[str, Row]:
    """Each file's ids as last worked out. The table has them too, should the piece be lost."""
    piece = store.manifest.songs.groups
    columns = _COLUMNS[:3]
    if piece and not store.piece_damage([piece]):
        rows = store.arrow_pieces([piece], columns).to_pylist()
    else:
        rows = store.arrow("songs", columns).to_pylist() if store.is_whole("songs") else []
    return {row["midi_id"]: row for row in rows}


def _update_groups(store: WorkingStore, midi_ids: list[str], accepted: Sequence[Row], settings: Settings) -> Work:
    state = store.manifest.songs
    hasher = load_hasher()
    method = digest_of(build_digest(), hasher.digest)
    midi_ids = sorted(midi_ids)
    present = set(midi_ids)
    sharing = sorted(sharing_pairs(match for match in accepted if match["midi_id"] in present))
    inputs = digest_of(method, midi_ids, sharing)
    if state.inputs == inputs and state.groups and not store.piece_damage([state.groups]):
        return Work()
    if state.hasher != method or store.piece_damage([*state.sketches, *state.links]):
        state = store.manifest.songs = SongsState(method, groups=state.groups, published=state.published)

    earlier = _earlier(store)
    sketched = _sketch_new(store, midi_ids, hasher, settings)
    files = _files(store, midi_ids)
    numbers = pa.array(midi_ids, pa.string())
    is_usable = np.count_nonzero(files.descriptors, axis=1) > 0
    shared = _codes(pa.table([pa.array([pair[n] for pair in sharing], pa.string()) for n in (0, 1)], _PAIR), numbers)
    shared = shared[is_usable[shared // len(midi_ids)] & is_usable[shared % len(midi_ids)]]
    searched = earlier if state.inputs else {}  # or else their links are lost
    queries = np.flatnonzero(is_usable & np.array([key not in searched for key in midi_ids]))
    compared = _compare_new(store, numbers, files, queries, shared)

    codes, measures = _compared(store, numbers)
    links = Links(codes // len(midi_ids), codes % len(midi_ids), measures, np.isin(codes, shared))
    songs, arrangements = grouped(files, links, [earlier.get(key, {}).get("song_id") for key in midi_ids])
    ids = [
        lasting_ids(name, midi_ids, groups.tolist(), {key: row[name] for key, row in earlier.items()})
        for name, groups in (("song_id", songs), ("arrangement_id", arrangements))
    ]
    rows = pa.table([numbers, *ids, representatives(songs, arrangements, files.units, files.sizes)], _COLUMNS)
    state.groups = store.write_arrow(rows)
    state.inputs = inputs
    state.sketches = _folded(store, state.sketches, stages.SKETCHES)
    state.links = _folded(store, state.links, stages.COMPARED)
    store.save()
    return Work(sketched, compared)


def _sketch_new(store: WorkingStore, midi_ids: list[str], hasher: HasherFile, settings: Settings) -> int:
    state = store.manifest.songs
    done = set(store.narrow(state.sketches, "midi_id string")["midi_id"].to_pylist())
    if not (new := [key for key in midi_ids if key not in done]):
        return 0
    is_its_own = store.manifest.hasher.digest == hasher.digest  # the comparison is fitted to the shipped one
    with store.showing("sketch") as progress:
        for batch in progress.each(list(_batches(new, _FILES_PER_CORE * store.engine.cores))):
            hashed = store.hashed("midi", batch)
            rows = stages.sketched(store.engine, hashed, batch, hasher, settings.hash.timeout_s, is_its_own=is_its_own)
            state.sketches.append(store.write_piece(rows))
            store.save()
    return len(new)


def _compare_new(store: WorkingStore, midi_ids: pa.Array, files: Files, queries: np.ndarray, shared: np.ndarray) -> int:
    """Compare the files `queries` with their neighbours, and the `shared` pairs, but for those compared already."""
    state = store.manifest.songs
    count = len(midi_ids)
    if len(queries) * count <= _PRODUCTS_ON_DRIVER:
        near = np.array(list(nearest_pairs(files.units, queries)), np.int64).reshape(-1, 2)
    else:
        with store.showing("neighbours") as progress:
            progress.steps = 1
            near = stages.neighbours(store.engine, files.descriptors, queries)
    new = np.setdiff1d(np.append(shared, near @ np.array([count, 1])), _compared(store, midi_ids)[0])
    if not len(new):
        return 0
    with store.showing("compare") as progress:
        for batch in progress.each(list(_batches(new, _PAIRS_PER_CORE * store.engine.cores))):
            pairs = pa.table([midi_ids.take(side) for side in np.divmod(batch, count)], _PAIR)
            state.links.append(store.write_piece(stages.compared(store.engine, pairs, store.stored(state.sketches))))
            store.save()
    return len(new)


def _batches(items: Items, size: int) -> Iterator[Items]:
    size = max(size, -(-len(items) // _MOST_CHECKPOINTS))
    return (items[first : first + size] for first in range(0, len(items), size))


def _folded(store: WorkingStore, pieces: list[str], schema: str) -> list[str]:
    """Many runs leave many pieces, and every later one would have to list them all."""
    if len(pieces) <= 4 * _MOST_CHECKPOINTS:
        return pieces
    return [
        store.write_piece(store.engine.map(lambda share: share.tables, schema, Dealt(store.stored(pieces), schema)))
    ]


def _files(store: WorkingStore, midi_ids: list[str]) -> Files:
    """In the order of the ids. A file that could not be sketched is all zeros."""
    sizes = ["duration_s", "parts", "notes"]
    rows = store.arrow_pieces(store.manifest.songs.sketches, ["midi_id", "descriptor", "signature", *sizes])
    rows = rows.take(pc.index_in(pa.array(midi_ids), rows["midi_id"].combine_chunks()))
    return Files(
        _array(rows["descriptor"], np.dtype((np.int8, DESCRIPTOR_SIZE))),
        _array(rows["signature"], np.dtype((np.uint32, SIGNATURE_SIZE))),
        np.column_stack([rows[name].fill_null(0).to_numpy() for name in sizes]),
    )


def _compared(store: WorkingStore, midi_ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The `_codes` of the compared pairs of these files, in order, and their measures."""
    if not (pieces := store.manifest.songs.links):
        return np.zeros(0, np.int64), np.zeros(0, MEASURES)
    rows = store.arrow_pieces(pieces, [*_PAIR, "measures"])
    rows = rows.filter(pc.and_(*(pc.is_in(rows[side], midi_ids) for side in _PAIR)))
    codes, order = np.unique(_codes(rows, midi_ids), return_index=True)
    return codes, _array(rows["measures"], MEASURES)[order]


def _codes(pairs: pa.Table, midi_ids: pa.Array) -> np.ndarray:
    """One number for each pair: the place of its first id times the number of ids, plus the place of its second."""
    first, second = (pc.index_in(pairs[side], midi_ids).to_numpy().astype(np.int64) for side in _PAIR)
    return first * len(midi_ids) + second


def _array(column: pa.ChunkedArray, kind: np.dtype[Any]) -> np.ndarray:
    return np.frombuffer(b"".join(value or bytes(kind.itemsize) for value in column.to_pylist()), kind)
