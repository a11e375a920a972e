"""The four stages of `match`, run by Spark or, for a small first match, without it."""

from collections.abc import Generator
from typing import Any

from midimatch_spark.local.first_match import Paths, run_stages, small_listings
from midimatch_spark.settings import Settings
from midimatch_spark.spark.runs.hashing import take_listing, update_hashes
from midimatch_spark.spark.runs.rerank import update_matches
from midimatch_spark.spark.runs.search import update_candidates
from midimatch_spark.spark.session import check_java, plain_cores
from midimatch_spark.spark.store import SparkStore


def match(
    store: SparkStore, paths: Paths, settings: Settings, master: str | None = None, *, drop_missing: bool = False
) -> Generator[dict[str, Any], None, None]:
    """Yield the counts of `hash-midi`, `hash-audio`, `search` and `rerank`, as each ends. The store must be open."""
    cores = plain_cores(master, settings.spark)
    if cores and (small := small_listings(store, store.hasher, paths, settings)):
        check_java()  # the next run needs it, and a fault in the set-up should not wait for that
        yield from run_stages(store, store.hasher, paths, settings, small, cores)
        return
    listings = {side: take_listing(store, side, paths[side]) for side in paths}
    for side, listing in listings.items():
        yield update_hashes(store, side, paths[side], listing, settings, drop_missing=drop_missing)
    yield update_candidates(store, settings)
    yield update_matches(store, settings)
