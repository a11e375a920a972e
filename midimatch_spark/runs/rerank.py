"""Bring a store's `matches` up to date, judging only the candidates that have no verdict yet."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError
from midimatch_spark.media.isolation import TIMED_OUT, is_earlier_builds_fault
from midimatch_spark.reranking.acceptance import Acceptance
from midimatch_spark.runs.rejects import check_most_were_judged, publish_rejects
from midimatch_spark.runs.search import SearchInputs
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages import rerank as stage
from midimatch_spark.stages.narrow import among, looked_up, without
from midimatch_spark.store import schemas

_CASE = schemas.names(schemas.CASE)  # the columns that decide a verdict
_MATCHES_AT_ONCE = 500_000  # rows, beyond which the driver makes `matches` a share at a time


class RerankInputs(NamedTuple):
    """All that decides `matches`, in the order in which the manifest keeps it."""

    candidates_version: int
    top: int | None
    threshold: float
    soundfont: str
    timeout_s: int
    given_threshold: float | None = None
    max_e_value: float | None = None


def update_matches(store: WorkingStore, settings: Settings) -> dict[str, Any]:
    """Judge the new candidates, write `matches`, and give the counts. `judged` is the pairs that this run verified."""
    store.require("candidates")
    searched = SearchInputs.last(store)
    if not searched or not searched.has_same_files(SearchInputs.of(store, store.hasher.searcher())):
        raise InputError(f"{store.path}: the candidates are older than the hashes. Run `midimatch search` first.")
    state = store.manifest.rerank
    acceptance = store.hasher.acceptance(settings.rerank)
    inputs = _inputs(store, settings, acceptance)
    previous = RerankInputs(*state.inputs) if state.inputs and not _has_earlier_faults(store) else None
    if previous == inputs and store.is_whole("matches"):
        check_most_were_judged(store)
        return state.counts | {"judged": 0, "changed": False}

    store.check_replaceable("matches")
    kept = store.keepable_parts("matches") if previous and _only_midis_came(store, previous, inputs) else []
    with store.showing("rerank") as progress:
        state.inputs = None
        _forget_outdated_verdicts(store, settings)
        every_pair = stage.to_judge(store.arrow("candidates"), settings)
        midis = store.arrow("midis", ["midi_id", "paths", "duration_s", "batch"])
        new_midis = midis.filter(pc.field("batch") > state.midi_batch) if kept else midis
        wanted = among(every_pair, new_midis, ["midi_id"])

        unjudged = without(wanted, store.narrow(state.verdicts, schemas.CASE), _CASE)
        for pairs in progress.each(_steps(store, unjudged, settings) if len(unjudged) else []):
            verified = pairs.filter(pc.field("verify"))
            sides = [
                stage.FeatureRows(store.hashed(side, pc.unique(verified[key])), "id")
                for side, key in schemas.ID.items()
            ]
            found = stage.judge_pairs(store.engine, pairs, sides[0], sides[1], store.hasher, settings)
            state.verdicts.append(store.write_piece(found))
            store.save()

        verdicts = among(store.narrow(state.verdicts, schemas.JUDGED), every_pair, _CASE)
        matches = _ranked(store, among(verdicts, new_midis, ["midi_id"]), new_midis, acceptance)
        store.publish("matches", store.write_arrow(matches), kept)
        _publish_failures(store, verdicts, midis)

        accepted = store.arrow("matches", ["midi_id"], ("accepted", [True]))["midi_id"]
        state.counts = {
            "pairs": store.manifest.rows["matches"],
            "accepted": len(accepted),
            "matched": len(pc.unique(accepted)),
        }
        state.inputs = list(inputs)
        state.midi_batch = store.manifest.hash_midi.published
        state.add_time(progress.elapsed_s)
        store.manifest.settings["rerank"] = asdict(settings.rerank) | {"threshold": acceptance.threshold}
        store.save()
    check_most_were_judged(store)
    return state.counts | {"judged": len(unjudged.filter(pc.field("verify"))), "changed": True}


def _inputs(store: WorkingStore, settings: Settings, acceptance: Acceptance) -> RerankInputs:
    return RerankInputs(
        candidates_version=store.manifest.search.version,
        top=settings.rerank.top,
        threshold=acceptance.threshold,
        soundfont=settings.rerank.soundfont,
        timeout_s=settings.hash.timeout_s,
        given_threshold=settings.rerank.threshold,
        max_e_value=settings.rerank.max_e_value,
    )


def _only_midis_came(store: WorkingStore, previous: RerankInputs, inputs: RerankInputs) -> bool:
    """A new recording changes every e-value. New MIDI files change no other's rows."""
    same_settings = previous._replace(candidates_version=inputs.candidates_version) == inputs
    only_grew = store.manifest.search.only_grew_since(previous.candidates_version)
    return same_settings and only_grew and bool(store.manifest.rerank.midi_batch)


def _has_earlier_faults(store: WorkingStore) -> bool:
    """Whether another build of midimatch failed on some MIDI file, which this one may not."""
    piece = store.manifest.rerank.rejects
    return any(
        map(is_earlier_builds_fault, store.narrow([piece] if piece else [], "reason string")["reason"].to_pylist())
    )


def _forget_outdated_verdicts(store: WorkingStore, settings: Settings) -> None:
    state = store.manifest.rerank
    soundfont = PurePath(settings.rerank.soundfont).name if store.hasher.synthesizes else ""
    if state.soundfont != soundfont:
        state.soundfont = soundfont
        state.verdicts = []
    has_new_timeout = state.timeout_s != settings.hash.timeout_s
    outdated = [
        reason
        for reason in pc.unique(store.narrow(state.verdicts, "reason string")["reason"].drop_null()).to_pylist()
        if is_earlier_builds_fault(reason) or (has_new_timeout and reason.startswith(TIMED_OUT))
    ]
    if outdated:
        verdicts = store.narrow(state.verdicts, schemas.JUDGED)
        state.verdicts = [store.write_arrow(verdicts.filter(~pc.field("reason").isin(outdated)))]
    state.timeout_s = settings.hash.timeout_s


def _steps(store: WorkingStore, pairs: pa.Table, settings: Settings) -> list[pa.Table]:
    """Share some pairs out between checkpoints.

    The shares follow the batches of the side with more files, so that its features are read about once in all.
    """
    side: Side = max(schemas.ID, key=lambda side: store.manifest.hashing(side).counts["hashed"])
    key = schemas.ID[side]
    batches = looked_up(store.arrow(schemas.TABLE[side], [key, "batch"]), key, pairs[key])["batch"]
    pairs = pairs.append_column("batch", batches).sort_by([("batch", "ascending"), ("midi_id", "ascending")])
    is_verified = pairs["verify"].to_numpy()
    numbers = (np.cumsum(is_verified) - 1).clip(0) // (settings.rerank.pairs_per_checkpoint * store.engine.cores)
    return [pairs.select(_CASE).filter(numbers == number) for number in np.unique(numbers)]


def _ranked(store: WorkingStore, verdicts: pa.Table, midis: pa.Table, acceptance: Acceptance) -> Iterator[pa.Table]:
    recordings = stage.with_first_path(store.arrow("recordings", ["audio_id", "paths", "duration_s", "track_id"]))
    size = acceptance.size_of(recordings["duration_s"])
    midis = stage.with_first_path(midis)
    for start in "0123456789abcdef" if len(verdicts) > _MATCHES_AT_ONCE else [""]:
        some = verdicts.filter(pc.starts_with(verdicts["midi_id"], start))
        yield stage.ranked_matches(some, midis, recordings, acceptance, size)


def _publish_failures(store: WorkingStore, verdicts: pa.Table, midis: pa.Table) -> None:
    """Put the MIDI files that could not be judged among the `rejects`."""
    state = store.manifest.rerank
    failed = verdicts.select(["midi_id", "reason"]).drop_null().group_by("midi_id").aggregate([("reason", "min")])
    if not state.rejects and not len(failed):
        return
    copies = looked_up(midis, "midi_id", failed["midi_id"])["paths"].to_pylist()
    rows = (
        {"path": path, "stage": "rerank", "reason": reason}
        for paths, reason in zip(copies, failed["reason_min"].to_pylist(), strict=True)
        for path in paths
    )
    state.rejects = store.write_arrow(schemas.as_table(rows, schemas.REJECTS))
    publish_rejects(store)
