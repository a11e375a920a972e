"""Turn a `matches` that a user has replaced by their own files into decisions, which later runs respect."""

from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.stages.kin import PAIR
from midimatch_spark.stages.narrow import among
from midimatch_spark.store import decisions, schemas

_IDS = "midi_id string, audio_id string"


def has_curated_matches(store: WorkingStore) -> bool:
    """Tell whether `adopt` has work to do."""
    return bool(store.manifest.reviews.curated_to) or store.is_curated("matches")


def adopt(store: WorkingStore, own_matches: Callable[[], Iterable[pa.Table]]) -> str:
    """Confirm what a curated `matches` accepts, and strike out what else `own_matches` does. Says what was done.

    The user's files are moved to a folder beside the tables, which leaves `matches` to be written again.
    """
    state = store.manifest.reviews
    if not state.curated_to:
        kept = _accepted_by_user(store)
        seen = _judged_so_far(store)  # the user cannot have struck out a pair that came later
        accepted = pa.concat_tables(some.filter(pc.field("accepted")).select(PAIR) for some in own_matches())
        struck = among(accepted, seen, PAIR) if len(seen) else accepted
        decisions.record(store, dict.fromkeys(_pairs(struck), False) | dict.fromkeys(_pairs(kept), True))
        taken = store.storage.names()
        state.curated_to = next(name for n in range(1, len(taken) + 2) if (name := f"curated-{n}") not in taken)
        store.save()
    folder = state.curated_to
    for name in store.users_own("matches"):
        store.storage.move(f"matches/{name}", f"{folder}/{name}")
    state.curated_to = None
    store.manifest.rerank.inputs = None
    store.save()
    return (
        f"{store.path}: matches was curated, so its choices are now decisions in the table reviews. "
        f"Your files are in {store.path}/{folder}."
    )


def _accepted_by_user(store: WorkingStore) -> pa.Table:
    """A table with no column `accepted` is a list of the pairs to keep."""
    rows = store.arrow("matches")
    try:
        if "accepted" in rows.column_names:
            rows = rows.filter(rows["accepted"].cast(pa.bool_()))
        return rows.select(PAIR).cast(schemas.arrow_schema(_IDS)).drop_null()
    except (KeyError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"{store.storage.root}/matches: a curated table needs the columns midi_id and audio_id, and true or false "
            "under accepted. Mend your files or move them out of the folder, and run the same command again."
        ) from None


def _judged_so_far(store: WorkingStore) -> pa.Table:
    """There are none in a store that has just moved to another hasher."""
    return store.narrow([piece for pieces in store.manifest.rerank.judged() for piece in pieces], _IDS)


def _pairs(rows: pa.Table) -> Iterable[decisions.Pair]:
    return zip(rows["midi_id"].to_pylist(), rows["audio_id"].to_pylist(), strict=True)
