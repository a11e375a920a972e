"""Which matches a run has gained, and which it has lost."""

import pyarrow as pa

from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.stages.kin import PAIR
from midimatch_spark.stages.narrow import without
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

_ACCEPTED = "midi_id string, audio_id string, midi_path string, audio_path string"
_BY_PATH = [("midi_path", "ascending"), ("audio_path", "ascending")]


def accepted_now(store: WorkingStore) -> pa.Table | None:
    """Read the ids and paths of the accepted pairs, if the store has a whole `matches`."""
    if not store.is_whole("matches"):
        return None
    return store.arrow("matches", schemas.names(_ACCEPTED), ("accepted", [True])).cast(schemas.arrow_schema(_ACCEPTED))


def changes_since(before: pa.Table | None, store: WorkingStore) -> dict[str, list[Row]]:
    """List the accepted pairs that are `new` since `accepted_now` gave `before`, and those that are `gone`."""
    if before is None or (now := accepted_now(store)) is None:
        return {"new": [], "gone": []}
    changes = {"new": without(now, before, PAIR), "gone": without(before, now, PAIR)}
    return {name: rows.sort_by(_BY_PATH).to_pylist() for name, rows in changes.items()}
