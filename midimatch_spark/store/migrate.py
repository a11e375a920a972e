"""All that a store of an earlier release needs: to be read as it is, and to move to today's hasher.

A move goes in three steps, and the manifest's `move` says how far it has come. `runs.move` does the computing.

1. Each batch is hashed again, into a new piece. The store is still wholly the old one.
2. `switch` copies the tables to a folder beside them, and then saves one manifest that names the new hasher and pieces.
3. The tables are made again from those.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import naming
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.store import schemas
from midimatch_spark.store.commits import WORK
from midimatch_spark.store.damage import is_users_own, name_of
from midimatch_spark.store.manifest import HasherName, KeptBlocks, Manifest, MoveState, RerankState, SearchState
from midimatch_spark.store.parquet import stream_parts
from midimatch_spark.store.paths import first_track_id
from midimatch_spark.store.storage import LocalStorage

if TYPE_CHECKING:
    from midimatch_spark.store.store import NamedWeights, Store

SOURCES = ("paths", "audio_path")  # the columns from which a lacking one is worked out
_SHIPPED_NAMES = ("default", "records", "renders")
_SHIPPED_DIGESTS = ("abf3028526d55b2c", "be4bd2f24e9f1a1f", "712f043eabab37c8")
# The columns that came later than their tables. They are null in an older one, but for `track_id` and `_KNOWN`.
_ADDED = {
    "midis": "descriptors binary",
    "recordings": f"descriptors binary, {schemas.NAMES}",
    "matches": "track_id string, e_value double, q_value double, reviewed boolean",
    "alignments": "parts_left_out array<string>",
    "notes": "confidence double",
}
_KNOWN = {"kind": "audio", "reviewed": False}
GROWN_SINCE_CHECKSUMS = ("matches",)  # any other table whose files the manifest lists has today's columns
# A store from before `given` recorded every value. These were the defaults of one of its writers or another.
_EARLIER_DEFAULTS: dict[str, tuple[Any, ...]] = {
    "hash.timeout_s": (None, 120),
    "search.top_k": (40,),
    "search.exhaustive": (False,),
    "search.cascade_from": (None, 5000),
    "search.cascade_keep": (None, 0.08),
    "search.midis_per_tile": (256, 1024, 4096),
    "search.windows_per_tile": (8192, 32_768, 131_072),
    "search.pairs_per_checkpoint": (60_000_000, 400_000_000, 10_000_000_000),
    "rerank.soundfont": ("",),
    "rerank.pairs_per_checkpoint": (10_000, 40_000),
    "rerank.max_e_value": (None, 0.01),
}


def table_update(
    table: str, parts: Sequence[str], present: Sequence[str], manifest: Manifest
) -> Callable[[pa.Table], pa.Table] | None:
    """Give the function that brings the rows of a table with the `present` columns up to date, if they need one."""
    if table == "parts" and not any(is_users_own(name_of(part), table, manifest) for part in parts):
        return _counted_from_zero
    lacking = (
        [field for field in schemas.arrow_schema(_ADDED[table]) if field.name not in present] if table in _ADDED else []
    )
    return partial(_with_columns, lacking) if lacking else None


def _counted_from_zero(parts: pa.Table) -> pa.Table:
    """Release 0.1.0 counted the channels and programs of the table `parts` from 1."""
    for place, name in enumerate(parts.column_names):
        if name in ("channel", "program"):
            parts = parts.set_column(place, name, pc.subtract(parts[name], pa.scalar(1, parts[name].type)))
    return parts


def _with_columns(lacking: Sequence[pa.Field], rows: pa.Table) -> pa.Table:
    for field in lacking:
        values: list[Any] = [_KNOWN.get(field.name)] * len(rows)
        if field.name == "track_id" and "paths" in rows.column_names:
            values = [first_track_id(paths) for paths in rows["paths"].to_pylist()]
        elif field.name == "track_id" and "audio_path" in rows.column_names:
            values = [first_track_id([path]) for path in rows["audio_path"].to_pylist()]
        rows = rows.append_column(field, pa.array(values, field.type))
    return rows


def given_settings(store: "Store") -> dict[str, dict[str, Any]]:
    """Give the settings that a user gave a store, by section. Of an older one, they are those that were no default."""
    manifest = store.manifest
    if manifest.given is not None:
        return manifest.given
    recorded = manifest.settings | {"hash": {"timeout_s": manifest.rerank.timeout_s or manifest.hash_audio.timeout_s}}
    defaults = dict(_EARLIER_DEFAULTS)
    if (manifest.search.inputs or [])[2:] == [False]:  # the search was held to its top_k, which only a user asks for
        defaults["search.top_k"] = ()
    if len(manifest.rerank.inputs or []) > 5:  # which then have the threshold as it was asked for
        recorded["rerank"] = recorded["rerank"] | {"threshold": (manifest.rerank.inputs or [])[5]}
    elif "rerank" in recorded:
        defaults["rerank.threshold"] = (about_hasher(store)["threshold"],)
    return {
        section: {key: value for key, value in values.items() if value not in defaults.get(f"{section}.{key}", (None,))}
        for section, values in recorded.items()
    }


def are_blocks_whole(store: "Store", kept: KeptBlocks) -> bool:
    """Tell whether some kept blocks are undamaged. Those of an older store have no seal, and are counted if local."""
    if store.piece_damage([kept.piece]):
        return False
    if kept.piece in store.manifest.seals:
        return True
    if not isinstance(store.storage, LocalStorage):
        return False
    blocks = (block for rows in stream_parts(store.piece_files([kept.piece]), ["block"], rows=4) for block in rows[0])
    return sum(len(pa.ipc.open_stream(block.as_buffer()).read_next_batch()) for block in blocks) == kept.files


def lost_candidates(store: "Store") -> str | None:
    """Say if an older store has lost results of its search. Its rounds have no seals, but add up to its candidates."""
    state = store.manifest.search
    if not state.inputs or all(piece in store.manifest.seals for piece in state.rounds):
        return None
    lost = state.counts["candidates"] - store.count(store.parts(state.rounds))
    return f"{store.path}: _work has lost {lost:,} of the search's results." if lost > 0 else None


def outdated_work(store: "Store", pieces: Sequence[str]) -> str | None:
    """Say if some results of a search or a re-rank are from before candidates said how they are to be judged."""
    for piece in pieces:
        if piece not in store.manifest.seals and "verify" not in store.columns(store.parts([piece])[0]):
            return f"{store.storage.root}/{piece}: is an earlier release's work."
    return None


def about_hasher(store: "Store") -> dict[str, Any]:
    """Read what the store's weights say of themselves, which needs no code that can run them."""
    data, name = store.hasher_weights()
    with naming(name):
        return parse_weights(data, "hasher").about


def has_shipped_hasher(manifest: Manifest) -> bool:
    """Tell whether a store of a retired kind was made with weights that came with midimatch."""
    return manifest.hasher.name in _SHIPPED_NAMES or manifest.hasher.digest in _SHIPPED_DIGESTS


def earlier_tables(manifest: Manifest) -> str:
    """Name the folder in which a store that is about to move will keep its tables."""
    return f"earlier-{manifest.hasher.digest[:8]}"


def hasher_copy(digest: str) -> str:
    """Name the file in which a store keeps a hasher that it has moved to."""
    return f"{WORK}/hasher-{digest}.safetensors"


def begin(store: "Store", hasher: "NamedWeights") -> None:
    """Set out to move a store that is open for writing, unless it is on its way to this hasher."""
    manifest = store.manifest
    target = asdict(HasherName(hasher.name, hasher.digest))
    if not manifest.move.switched and (manifest.move.hasher or {}).get("digest") != hasher.digest:
        store.storage.write(hasher_copy(hasher.digest), hasher.data)
        manifest.given = given_settings(store)
        manifest.move = MoveState(target)
        store.save()


def switch(store: "Store") -> None:
    """Keep the old tables, and make the new hasher and the new pieces the store's own. Ids and sides stay."""
    manifest = store.manifest
    assert manifest.move.hasher
    for table in store.tables():
        for part in store.parts(store.places(table)):
            copy = f"{earlier_tables(manifest)}/{table}/{name_of(part)}"
            store.storage.write(copy, store.storage.read(part) or b"")
    for side in schemas.TABLE:
        state = manifest.hashing(side)
        state.blocks = []
        state.published = 0
        for batch in state.batches:
            batch.piece = manifest.move.pieces.get(batch.piece, batch.piece)
    manifest.hasher = HasherName(**manifest.move.hasher)
    manifest.search = SearchState(seconds=manifest.search.seconds, version=manifest.search.version)
    manifest.rerank = RerankState(seconds=manifest.rerank.seconds)
    manifest.move = MoveState(manifest.move.hasher, switched=True)
    store.save()
