"""Make `midis` and `recordings` from the batches of files that a store has hashed.

A file keeps the number of the batch in which its content entered the table. Search goes by those numbers.
New rows go into new Parquet files, and an old one is written again only if a row in it changes.
"""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Layout
from midimatch_spark.runs.rejects import publish_rejects, shown_files
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages.files import distinct_files, paths_by_id
from midimatch_spark.stages.hashing import HASHED, LAYOUT, REJECTED, SKIPPED
from midimatch_spark.stages.reading import ANALYSIS
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import lost_hashes, pieces_of
from midimatch_spark.store.damage import name_of
from midimatch_spark.store.manifest import Batch
from midimatch_spark.store.parquet import FILE_NAME


def publish_files(store: WorkingStore, side: Side, *, afresh: bool = False) -> None:
    """Add the new batches to one side's table, and bring its paths, its rejects and its counts up to date."""
    state = store.manifest.hashing(side)
    table = schemas.TABLE[side]
    key = schemas.ID[side]
    files = shown_files(store, side)
    paths = paths_by_id(files)
    has_rows = table in store.tables() and not afresh
    rows = store.arrow(table, [key, "paths", "batch", FILE_NAME]).to_pylist() if has_rows else []

    parts = store.keepable_parts(table) if has_rows else []
    outdated = {name_of(row[FILE_NAME]) for row in rows if row["paths"] != paths.get(row[key])}
    kept = [part for part in parts if name_of(part) not in outdated]
    if outdated or not kept:
        state.rewritten = state.version + 1

    new = [batch for batch in state.batches if batch.number > state.published]
    batches = _batches_by_id(store, new[::-1]) | {row[key]: row["batch"] for row in rows}
    if unseen := paths.keys() - batches.keys():  # rows were lost unseen, and may have missed a search
        state.numbered += 1
        state.rewritten = state.version + 1
        batches |= dict.fromkeys(unseen, state.numbered)
    kept_names = set(map(name_of, kept))
    staying = {row[key] for row in rows if name_of(row[FILE_NAME]) in kept_names}
    _publish(store, side, paths, {one: batches[one] for one in paths.keys() - staying}, kept)
    if lost := len(paths) - store.manifest.rows[table]:
        raise lost_hashes(store, lost)
    publish_rejects(store)
    _close(store, side, files["status"])


def rebuild_files(store: WorkingStore, side: Side) -> None:
    """Make one side's table again, as it was last published. Nothing is hashed."""
    state = store.manifest.hashing(side)
    table = schemas.TABLE[side]
    published = [batch for batch in state.batches if batch.number <= state.published]
    state.blocks = []  # a row may come back under another batch
    state.rewritten = state.version + 1
    if not published:  # the first run was cut short, and will write the table when it is finished
        store.check_replaceable(table)
        store.storage.delete(table)
        store.manifest.rows.pop(table, None)
        return
    paths = paths_by_id(shown_files(store, side))
    # A file that was dropped and came back is in several batches, and entered the table with the last.
    _publish(
        store, side, paths, {key: batch for key, batch in _batches_by_id(store, published).items() if key in paths}
    )
    if not state.pending and (lost := state.counts["hashed"] - store.manifest.rows[table]) > 0:
        store.manifest.rows.pop(table)
        store.save()
        raise lost_hashes(store, lost)


def _batches_by_id(store: WorkingStore, batches: Sequence[Batch]) -> dict[str, int]:
    """For each file whose content is in some batches, the number of the one that is listed last."""
    if not batches:
        return {}
    rows = store.arrow_pieces([batch.piece for batch in batches], ["id", "duration_s", FILE_NAME]).drop_null()
    place = {name_of(batch.piece): place for place, batch in enumerate(batches)}
    places = [place[file.split("/")[-2]] for file in rows[FILE_NAME].to_pylist()]
    return {key: batches[place].number for place, key in sorted(zip(places, rows["id"].to_pylist(), strict=True))}


def _publish(
    store: WorkingStore,
    side: Side,
    paths: Mapping[str, list[str]],
    batches: Mapping[str, int],
    kept: Sequence[str] = (),
) -> None:
    """Write the rows of the files that `batches` names, beside the parts that are `kept`."""
    hashed = store.stored(pieces_of(store, side, batches.values()))
    rows = distinct_files(store.engine, hashed, side, paths, batches, schemas.KEPT[side])
    store.publish(schemas.TABLE[side], store.write_piece(rows, LAYOUT if side == "midi" else Layout()), kept)


def _close(store: WorkingStore, side: Side, statuses: pa.ChunkedArray) -> None:
    """Mark one side's table as up to date. `statuses` has that of each of its files."""
    state = store.manifest.hashing(side)
    table = schemas.TABLE[side]
    by_status = {pair["values"]: pair["counts"] for pair in pc.value_counts(statuses).to_pylist()}
    paths = by_status.get(HASHED, 0)
    distinct = store.manifest.rows[table]
    if side == "audio":
        state.analyses = len(store.arrow(table, ["kind"], ("kind", [ANALYSIS]))) or None
    counts = {name: by_status.get(name, 0) for name in (REJECTED, SKIPPED)}
    state.counts = {"found": paths + sum(counts.values()), "hashed": distinct, "copies": paths - distinct} | counts
    state.pending = False
    state.published = state.numbered
    state.version += 1
