"""Before a stage runs, make the tables that are lost or damaged again, from the finished work under `_work`."""

from collections.abc import Iterator

from midimatch_spark.spark.runs.file_tables import lacks_rows, publish_files, publish_rejects, rebuild_files
from midimatch_spark.spark.stages.search import ranked_again
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import are_whole
from midimatch_spark.store.from_zero import parts_count_from_one
from midimatch_spark.store.manifest import HashState


def repair(store: SparkStore) -> Iterator[str]:
    """Mend a store that is open for writing, and yield a line for the user about each thing that was wrong."""
    manifest = store.manifest
    for side, table in schemas.TABLE.items():
        state = manifest.hashing(side)
        yield from _repair_blocks(store, state)
        if state.missing and store.piece_damage([state.missing]):
            state.missing, state.pending = None, True  # the next hashing looks for them again
        if damage := store.damage(table):
            rebuild_files(store, side)
            yield f"{damage} Rebuilt {table}."
        if lacks_rows(store, side):
            publish_files(store, side, had_rejects=False)
            store.save()
            yield f"{store.path}: {table} had lost rows, which were counted as copies. Rebuilt {table}."

    if (piece := manifest.rerank.rejects) and store.piece_damage([piece]):
        manifest.rerank.rejects, manifest.rerank.inputs = None, None
    was_written = manifest.hash_midi.version or manifest.hash_audio.version
    if was_written and not store.is_whole("rejects"):
        damage = store.damage("rejects") or f"{store.path}: rejects is missing."
        publish_rejects(store)
        yield f"{damage} Rebuilt rejects."

    yield from _repair_search(store)
    yield from _repair_rerank(store)
    if store.is_whole("parts") and parts_count_from_one("parts", store.parts(["parts"]), manifest):
        store.publish("parts", store.table("parts"))
        yield f"{store.path}: parts now counts channels and programs from 0, as notes does."


def _repair_blocks(store: SparkStore, state: HashState) -> Iterator[str]:
    for kept in list(state.blocks):
        if not are_whole(store, kept):
            state.blocks.remove(kept)
            store.save()
            yield f"{store.storage.root}/{kept.piece}: these blocks may not be whole. A search packs them again."
        elif kept.piece not in store.manifest.seals:
            store.adopt(kept.piece)
            store.save()


def _repair_search(store: SparkStore) -> Iterator[str]:
    state = store.manifest.search
    if damage := store.piece_damage(state.rounds) or _lost_candidates(store):
        state.inputs, state.reached, state.rounds = None, {}, []
        store.save()
        yield f"{damage} The search will be done again."
    if state.inputs and (damage := store.damage("candidates")):
        store.publish("candidates", ranked_again(store.read_pieces(state.rounds, schemas.CANDIDATES)))
        yield f"{damage} Rebuilt candidates."


def _lost_candidates(store: SparkStore) -> str | None:
    """The pieces of an older store have no seals, but the rounds of a finished search add up to its candidates."""
    state = store.manifest.search
    if not state.inputs or all(piece in store.manifest.seals for piece in state.rounds):
        return None
    lost = state.counts["candidates"] - store.count(store.parts(state.rounds))
    return f"{store.path}: _work has lost {lost:,} of the search's results." if lost > 0 else None


def _repair_rerank(store: SparkStore) -> Iterator[str]:
    """`matches` depends on the settings, so the re-rank itself writes it, from the verdicts that it has."""
    state = store.manifest.rerank
    for piece in list(state.verdicts):
        if damage := store.piece_damage([piece]):
            state.verdicts.remove(piece)
            state.inputs = None
            store.save()
            yield f"{damage} Its pairs will be judged again."
    if state.inputs and (damage := store.damage("matches")):
        yield f"{damage} The re-rank writes matches again."
