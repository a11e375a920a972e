"""Before a stage runs, make the tables that are lost or damaged again, from the finished work under `_work`."""

from collections.abc import Iterator

from midimatch_spark.runs.file_tables import rebuild_files
from midimatch_spark.runs.rejects import publish_rejects
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.store import migrate, schemas
from midimatch_spark.store.manifest import HashState


def repair(store: WorkingStore) -> Iterator[str]:
    """Mend a store that is open for writing, and yield a line for the user about each thing that was wrong."""
    manifest = store.manifest
    for side, table in schemas.TABLE.items():
        state = manifest.hashing(side)
        yield from _repair_blocks(store, state)
        if state.missing and store.piece_damage([state.missing]):
            state.missing = None
            state.pending = True  # the next hashing looks for them again
        if damage := store.damage(table):
            rebuild_files(store, side)
            yield f"{damage} Rebuilt {table}."
        elif _is_outdated(store, table):
            rebuild_files(store, side)

    if (piece := manifest.rerank.rejects) and store.piece_damage([piece]):
        manifest.rerank.rejects = None
        manifest.rerank.inputs = None
    was_written = manifest.hash_midi.version or manifest.hash_audio.version
    if was_written and not store.is_whole("rejects"):
        damage = store.damage("rejects") or f"{store.path}: rejects is missing."
        publish_rejects(store)
        yield f"{damage} Rebuilt rejects."

    yield from _repair_search(store)
    yield from _repair_rerank(store)
    if _is_outdated(store, "parts"):
        store.publish("parts", store.arrow("parts"))
        yield f"{store.path}: parts now counts channels and programs from 0, as notes does."


def _is_outdated(store: WorkingStore, table: str) -> bool:
    return store.is_whole(table) and store.update_of(table, store.parts(store.places(table))) is not None


def _repair_blocks(store: WorkingStore, state: HashState) -> Iterator[str]:
    for kept in list(state.blocks):
        if not migrate.are_blocks_whole(store, kept):
            state.blocks.remove(kept)
            store.save()
            yield f"{store.storage.root}/{kept.piece}: these blocks may not be whole. A search packs them again."
        elif kept.piece not in store.manifest.seals:
            store.adopt(kept.piece)
            store.save()


def _repair_search(store: WorkingStore) -> Iterator[str]:
    state = store.manifest.search
    damage = store.piece_damage(state.rounds) or migrate.outdated_work(store, state.rounds)
    if damage := damage or migrate.lost_candidates(store):
        state.inputs = None
        state.reached = {}
        state.rounds = []
        store.save()
        yield f"{damage} The search will be done again."
    if state.inputs and (damage := store.damage("candidates")):
        store.publish("candidates", store.narrow(state.rounds, schemas.CANDIDATES))
        yield f"{damage} Rebuilt candidates."


def _repair_rerank(store: WorkingStore) -> Iterator[str]:
    """`matches` depends on the settings, so the re-rank itself writes it, from the verdicts that it has."""
    state = store.manifest.rerank
    for pieces in (*state.judged(), state.kinships):
        for piece in list(pieces):
            if damage := store.piece_damage([piece]) or migrate.outdated_work(store, [piece]):
                pieces.remove(piece)
                state.inputs = None
                store.save()
                yield f"{damage} Its pairs will be judged again."
    if state.inputs and (damage := store.damage("matches")):
        yield f"{damage} The re-rank writes matches again."
