"""The table `rejects`, and when there are so many that a run must fail."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.media.isolation import OUR_FAULT
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.sources.collection import Side, no_files
from midimatch_spark.sources.remote import UNFETCHED
from midimatch_spark.stages.hashing import HASHED, REJECTED, SKIPPED
from midimatch_spark.stages.narrow import is_among, without
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import pieces_of_files
from midimatch_spark.store.manifest import HashState
from midimatch_spark.store.parquet import Where
from midimatch_spark.store.store import Store


def shown_files(store: WorkingStore, side: Side, where: Where | None = None) -> pa.Table:
    """Read a row for each file of one side. Of those that are missing, only content with no other path is shown."""
    state = store.manifest.hashing(side)
    known = store.narrow(
        pieces_of_files(state), "file string, path string, status string, id string, reason string", where
    )
    if not state.missing:
        return known
    is_missing = is_among(known, store.narrow([state.missing], "file string"), ["file"])
    present = known.filter(~is_missing)
    return pa.concat_tables(
        [present, without(known.filter(is_missing).filter(pc.field("status") == HASHED), present, ["id"])]
    )


def publish_rejects(store: WorkingStore) -> None:
    """Bring the table `rejects` up to date with both sides' files and the re-rank's failures."""
    failures = store.manifest.rerank.rejects
    rows = store.narrow([failures] if failures else [], schemas.REJECTS).to_pylist()
    for side in schemas.TABLE:
        rows += [
            row | {"stage": f"hash-{side}"} for row in shown_files(store, side, ("status", [REJECTED])).to_pylist()
        ]
    if rows or store.manifest.expected_rows("rejects") != 0 or not store.is_whole("rejects"):
        store.publish("rejects", schemas.as_table(rows, schemas.REJECTS))


def check_some_are_usable(store: Store, side: Side, paths: Sequence[str]) -> None:
    """Raise `InputError`, with the first reject as an example, if one side's table is empty."""
    if store.manifest.hashing(side).counts["hashed"]:
        return
    for example in _rejects(store, f"hash-{side}").slice(0, 1).to_pylist():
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


def _rejects(store: Store, stage: str) -> pa.Table:
    return store.arrow("rejects", ["path", "reason"], ("stage", [stage])).sort_by("path")


def _check_few_are_blameless(store: Store, stage: str, most: float) -> None:
    blameless = [row for row in _rejects(store, stage).to_pylist() if row["reason"].startswith((UNFETCHED, OUR_FAULT))]
    if len(blameless) > most:
        path, reason = blameless[0].values()
        mend = "Mend the access" if reason.startswith(UNFETCHED) else "The fault is ours. Upgrade midimatch"
        raise MidimatchError(
            f"most files were not read, such as {path}: {reason.rstrip('.')}. {mend}, and run the same command again."
        )
