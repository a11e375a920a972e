"""The four stages of `match`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from midimatch_spark.runs.hashing import take_listing, update_hashes
from midimatch_spark.runs.rerank import update_matches
from midimatch_spark.runs.search import update_candidates
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import rehearsal


def match(
    store: WorkingStore, paths: Mapping[Side, Sequence[str]], settings: Settings, *, drop_missing: bool
) -> Iterator[dict[str, Any]]:
    """Yield the counts of `hash-midi`, `hash-audio`, `search` and `rerank`, as each ends. The store must be open."""
    if store.hasher.synthesizes:
        store.engine.check_synthesizer(settings.rerank.soundfont)
    listings = {side: take_listing(store, side, paths[side]) for side in paths}
    if rehearsal.is_needed(store.engine, store.hasher):
        with store.showing("compile") as progress:
            progress.steps = 1
            rehearsal.rehearse(store.engine, store.hasher)
    for side, listing in listings.items():
        yield update_hashes(store, side, paths[side], listing, settings, drop_missing=drop_missing)
    yield update_candidates(store, settings)
    yield update_matches(store, settings)
