"""Drop the embeddings of MIDI files from a store, once the re-rank has used them.

They are more than half of what a store has of a file. What needs one later runs the tower again, with the same result.
"""

from midimatch_spark.engines.engine import Dealt
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.stages.hashing import LAYOUT
from midimatch_spark.store import schemas

_KEPT = ", ".join(f"{name} {kind}" for name, kind in schemas.columns(schemas.HASHED) if name != "embedding")


def drop_midi_embeddings(store: WorkingStore) -> None:
    """Write each batch that has them again, one at a time."""
    state = store.manifest.hash_midi
    for batch in state.batches:
        if batch.number in state.with_embeddings:
            earlier = batch.piece
            rows = store.engine.map(lambda rows: rows.tables, schemas.HASHED, Dealt(store.stored([earlier]), _KEPT))
            batch.piece = store.write_piece(rows, LAYOUT)
            state.with_embeddings.remove(batch.number)
            store.save()
            store.storage.delete(earlier)
