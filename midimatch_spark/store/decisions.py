"""People's decisions on pairs. Nothing can compute them again, so a store has them twice: a piece, and `reviews`."""

from collections.abc import Iterator, Mapping

import pyarrow as pa

from midimatch_spark.errors import InputError
from midimatch_spark.store import schemas
from midimatch_spark.store.damage import DamagedFile
from midimatch_spark.store.store import Store

TABLE = "reviews"
Pair = tuple[str, str]  # a MIDI id and an audio id


def decisions_of(store: Store) -> pa.Table:
    """Read the rows of `schemas.REVIEWS` from whichever copy is whole. Raises `InputError` if neither is."""
    piece = store.manifest.reviews.piece
    columns = schemas.names(schemas.REVIEWS)
    if piece and not store.piece_damage([piece]):
        rows = store.arrow_pieces([piece], columns)
    elif store.is_whole(TABLE):
        rows = store.arrow(TABLE, columns)
    elif piece or store.damage(TABLE):
        raise DamagedFile(
            f"{store.path}: {TABLE} is lost or damaged, and so is its copy in _work. Restore one of them, or give "
            f"every decision again, with `midimatch review --replace`."
        )
    else:
        rows = schemas.as_table([], schemas.REVIEWS)
    return rows.cast(schemas.arrow_schema(schemas.REVIEWS))


def record(store: Store, answers: Mapping[Pair, bool | None], *, replace: bool = False) -> None:
    """Lay some answers over the decisions of a store that is open for writing, or `replace` those. None withdraws."""
    earlier = [] if replace else decisions_of(store).to_pylist()
    rows = {(row["midi_id"], row["audio_id"]): row for row in earlier}
    paths = {}
    for n, (side, key) in enumerate(schemas.ID.items()):
        files = store.arrow(schemas.TABLE[side], [key, "paths"], (key, sorted({pair[n] for pair in answers})))
        paths[side] = {row[key]: row[f"{side}_path"] for row in earlier}  # of files that have since been dropped
        paths[side] |= {row[key]: row["paths"][0] for row in files.to_pylist()}
    for (midi_id, audio_id), accepted in answers.items():
        shown = {"midi_path": paths["midi"].get(midi_id), "audio_path": paths["audio"].get(audio_id)}
        rows[midi_id, audio_id] = {"midi_id": midi_id, "audio_id": audio_id, "accepted": accepted} | shown
    decided = [row for _, row in sorted(rows.items()) if row["accepted"] is not None]
    if replace or decided != earlier:
        store.check_replaceable(TABLE)
        store.manifest.reviews.version += 1
        _keep(store, schemas.as_table(decided, schemas.REVIEWS))


def mend(store: Store) -> Iterator[str]:
    """Restore either copy from the other, and yield a line for the user if one was damaged."""
    state = store.manifest.reviews
    if store.is_curated(TABLE):
        raise InputError(
            f"{store.storage.root}/{TABLE}: holds files that midimatch did not write, and does not go by. "
            "Move them out of the folder, and give the decisions to `midimatch review`."
        )
    if not state.piece and TABLE not in store.tables():
        return
    damage = store.damage(TABLE) or (store.piece_damage([state.piece]) if state.piece else None)
    if damage or state.pending or not state.piece:
        if not state.piece:  # an earlier release has run, which knows nothing of decisions
            state.version += 1
        _keep(store, decisions_of(store))
    if damage:
        yield f"{damage} Restored the decisions from their other copy."


def _keep(store: Store, decisions: pa.Table) -> None:
    state = store.manifest.reviews
    state.piece = store.write_arrow(decisions)
    state.pending = True
    store.publish_piece(TABLE, store.write_arrow(decisions))  # which saves the manifest first
    state.pending = False
    store.save()
