"""Move a store whose hasher this release cannot run to one that it can. `store.migrate` has the steps."""

import shlex

import pyarrow.compute as pc

from midimatch_spark.errors import InputError
from midimatch_spark.model.registry import RETIRED_KINDS, HasherFile, load_hasher
from midimatch_spark.runs.file_tables import publish_files
from midimatch_spark.runs.rerank import update_matches
from midimatch_spark.runs.search import update_candidates
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import rehashing
from midimatch_spark.stages.files import paths_by_id
from midimatch_spark.stages.hashing import LAYOUT
from midimatch_spark.store import migrate, schemas
from midimatch_spark.store.batches import pieces_of_files
from midimatch_spark.store.manifest import MoveState
from midimatch_spark.store.paths import first_present


def hasher_to_move_to(store: WorkingStore, given: HasherFile | None) -> HasherFile | None:
    """Give the hasher that a store must move to before any computing, if any. `given` is the one in the call."""
    manifest = store.manifest
    if manifest.move.switched:
        return store.hasher
    if migrate.about_hasher(store).get("kind") not in RETIRED_KINDS:
        return None
    if given and given.weights.about.get("converted_from") == manifest.hasher.digest:
        return given
    if not migrate.has_shipped_hasher(manifest):
        weights = shlex.quote(f"{store.path}/_work/hasher.safetensors")
        raise InputError(
            f"{store.path}: its hasher, {manifest.hasher.name}, is of an earlier kind. Convert it with `midimatch "
            f"train --start {weights} --out NEW`, and then run `midimatch match` on this store with `--hasher NEW`."
        )
    return load_hasher() if given is None or given.digest == load_hasher().digest else None


def move(store: WorkingStore, hasher: HasherFile, settings: Settings, say: Say, *, drop_missing: bool = False) -> None:
    """Move a store that is open for writing, or go on with a move that was cut short."""
    manifest = store.manifest
    if not manifest.move.switched:
        earlier = f"{store.path}/{migrate.earlier_tables(manifest)}"
        say(f"{store.path}: its hasher is retired, so it moves to {hasher.name}. Its old tables stay in {earlier}.")
        migrate.begin(store, hasher)
        with store.showing("move") as progress:
            batches = [(side, batch.piece) for side in schemas.TABLE for batch in manifest.hashing(side).batches]
            for side, piece in progress.each([one for one in batches if one[1] not in manifest.move.pieces]):
                manifest.move.pieces[piece] = _hash_again(store, side, piece, hasher, settings, say, drop_missing)
                store.save()
        migrate.switch(store)

    for side in schemas.TABLE:
        if manifest.hashing(side).batches and not manifest.hashing(side).published:
            publish_files(store, side, afresh=True)
            store.save()
    if "candidates" in store.tables():
        update_candidates(store, settings)
    if "matches" in store.tables() and (adopted := update_matches(store, settings)["adopted"]):
        say(adopted)
    manifest.move = MoveState()
    store.save()


def _hash_again(
    store: WorkingStore, side: Side, piece: str, hasher: HasherFile, settings: Settings, say: Say, drop_missing: bool
) -> str:
    """Give the new piece of one batch. A recording's own file is used if it is still there."""
    rows = store.narrow([piece], "id string, path string, duration_s double")
    from_files = []
    if side == "audio":
        ids = pc.unique(rows.filter(pc.field("duration_s").is_valid())["id"])
        state = store.manifest.hash_audio
        paths = paths_by_id(store.narrow(pieces_of_files(state), "id string, path string, status string", ("id", ids)))
        present = {key: first_present(copies) for key, copies in paths.items()}
        store.reach(present.values())
        from_files = [store.write_piece(rehashing.from_files(store.engine, present, hasher, settings), LAYOUT)]
        if unread := store.narrow(from_files, "audio_path string, reason string").drop_null().to_pylist():
            say(
                f"{len(unread):,} recordings could not be read again, such as {unread[0]['audio_path']} "
                f"({unread[0]['reason']}). They are hashed from what the store keeps of them, which is coarser."
            )
    again = rehashing.batch_again(
        store.engine, side, store.stored([piece]), rows, store.stored(from_files), hasher, settings
    )
    new = store.write_piece(again, LAYOUT)
    for file in from_files:
        store.storage.delete(file)
    lost = store.narrow([new], "id string, path string, reason string").drop_null().to_pylist()
    if lost and not drop_missing:
        raise InputError(
            f"{store.path}: cannot move, for {len(lost):,} files cannot be hashed again, such as {lost[0]['path']}: "
            f"{lost[0]['reason']} The store is as it was. To go on without them, run `midimatch match` with "
            "--drop-missing."
        )
    return new
