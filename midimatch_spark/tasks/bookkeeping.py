"""What the manifest must say of each stage of `match` once its table is published, whoever has done the work."""

from collections.abc import Sequence
from dataclasses import asdict
from math import isfinite
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.media.isolation import OUR_FAULT
from midimatch_spark.reranking.acceptance import Acceptance
from midimatch_spark.searching.plan import MOST_CANDIDATES, SearchPlan
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, no_files
from midimatch_spark.sources.remote import UNFETCHED
from midimatch_spark.store import schemas
from midimatch_spark.store.manifest import HashState
from midimatch_spark.store.store import Store
from midimatch_spark.tasks.hashing import HASHED, REJECTED, SKIPPED
from midimatch_spark.tasks.reading import ANALYSIS


def close_hashing(store: Store, side: Side, statuses: pa.ChunkedArray) -> None:
    """Mark one side's table as up to date. `statuses` has that of each of its files."""
    state, table = store.manifest.hashing(side), schemas.TABLE[side]
    by_status = {pair["values"]: pair["counts"] for pair in pc.value_counts(statuses).to_pylist()}
    paths, distinct = by_status.get(HASHED, 0), store.manifest.rows[table]
    if side == "audio":
        state.analyses = pc.sum(pc.equal(store.arrow(table, ["kind"])["kind"], ANALYSIS)).as_py() or None
    counts = {name: by_status.get(name, 0) for name in (REJECTED, SKIPPED)}
    state.counts = {"found": paths + sum(counts.values()), "hashed": distinct, "copies": paths - distinct} | counts
    state.pending, state.published, state.version = False, state.numbered, state.version + 1


def check_some_are_usable(store: Store, side: Side, paths: Sequence[str]) -> None:
    """Raise `InputError`, with the first reject as an example, if one side's table is empty."""
    if store.manifest.hashing(side).counts["hashed"]:
        return
    rejects = store.arrow("rejects", ["path", "reason"], ("stage", [f"hash-{side}"]))
    for example in rejects.sort_by("path").slice(0, 1).to_pylist():
        raise InputError(f"no usable file. {example['path']}: {example['reason']}")
    raise no_files(paths, side)


def mostly_failed(state: HashState) -> bool:
    """Tell whether over half of one side's files were rejected."""
    return state.counts.get(REJECTED, 0) > _half(state)


def check_most_were_read(store: Store, side: Side) -> None:
    """Raise `MidimatchError` if over half of one side's files failed through no fault of theirs."""
    if mostly_failed(state := store.manifest.hashing(side)):
        _check_few_are_blameless(store, f"hash-{side}", _half(state))


def check_most_were_judged(store: Store) -> None:
    """Raise `MidimatchError` if the re-rank failed on over half of the MIDI files, through no fault of theirs."""
    if store.manifest.rerank.rejects:
        _check_few_are_blameless(store, "rerank", _half(store.manifest.hash_midi))


def _half(state: HashState) -> float:
    return (state.counts.get("found", 0) - state.counts.get(SKIPPED, 0)) / 2


def _check_few_are_blameless(store: Store, stage: str, most: float) -> None:
    rejects = store.arrow("rejects", ["path", "reason"], ("stage", [stage])).sort_by("path")
    unfetched, ours = (pc.starts_with(rejects["reason"], cause) for cause in (UNFETCHED, OUR_FAULT))
    if len(blameless := rejects.filter(pc.or_(unfetched, ours))) > most:
        [first] = blameless.slice(0, 1).to_pylist()
        mend = "Mend the access" if first["reason"].startswith(UNFETCHED) else "The fault is ours. Upgrade midimatch"
        raise MidimatchError(
            f"most files were not read, such as {first['path']}: {first['reason'].rstrip('.')}. "
            f"{mend}, and run the same command again."
        )


def versions(store: Store) -> list[int]:
    """Give the versions of `midis` and `recordings`. Raises `InputError` unless both are complete."""
    for side, table in schemas.TABLE.items():
        store.require(table)
        if store.manifest.hashing(side).pending:
            raise InputError(f"{store.path}: hash-{side} was cut short. Run it again to finish it first.")
    return [store.manifest.hashing(side).version for side in schemas.TABLE]


def search_inputs(store: Store, searcher: Searcher) -> list[Any]:
    """List all that `candidates` would be made from now."""
    deeper = [searcher.settings.looks_deeper] if searcher.space.tuning else []
    return [versions(store), asdict(searcher.settings), *deeper]


def close_search(store: Store, searcher: Searcher, plan: SearchPlan, usual: SearchPlan, elapsed_s: float) -> None:
    """Mark `candidates` as up to date, and save. `usual` is the plan that the default settings would have."""
    manifest, state = store.manifest, store.manifest.search
    midis, recordings = (manifest.hashing(side).counts["hashed"] for side in schemas.TABLE)
    state.counts = {"pairs": midis * recordings, "candidates": manifest.rows["candidates"], "cascade": plan.keep < 1}
    limit = plan.top_k + (MOST_CANDIDATES if searcher.settings.looks_deeper else 0)
    if limit < recordings and isfinite(usual.strong):
        # If a MIDI file's last allowed candidate is still strong, the next may be too.
        last = store.arrow("candidates", ["hash_distance"], ("rank", [limit]))["hash_distance"].to_numpy()
        state.counts |= {"limit": limit, "limited": int(usual.is_strong(last).sum())}
    state.inputs, state.version = search_inputs(store, searcher), state.version + 1
    state.add_time(elapsed_s)
    manifest.settings["search"] = asdict(searcher.settings)
    store.save()


def rerank_inputs(store: Store, settings: Settings, acceptance: Acceptance) -> list[Any]:
    """List all that `matches` would be made from now."""
    version, chosen, timeout_s = store.manifest.search.version, settings.rerank, settings.hash.timeout_s
    return [
        version,
        chosen.top,
        acceptance.threshold,
        chosen.soundfont,
        timeout_s,
        chosen.threshold,
        chosen.max_e_value,
    ]


def close_rerank(store: Store, settings: Settings, acceptance: Acceptance, elapsed_s: float) -> None:
    """Mark `matches` as up to date, and save."""
    manifest, state = store.manifest, store.manifest.rerank
    accepted = store.arrow("matches", ["midi_id"], ("accepted", [True]))["midi_id"]
    state.counts = {"pairs": manifest.rows["matches"], "accepted": len(accepted), "matched": len(pc.unique(accepted))}
    state.inputs, state.midi_batch = rerank_inputs(store, settings, acceptance), manifest.hash_midi.published
    state.add_time(elapsed_s)
    manifest.settings["rerank"] = asdict(settings.rerank) | {"threshold": acceptance.threshold}
    store.save()
    check_most_were_judged(store)
