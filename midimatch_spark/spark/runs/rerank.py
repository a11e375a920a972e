"""Bring a store's `matches` up to date, judging only the candidates that have no verdict yet."""

from collections.abc import Iterator
from math import ceil
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from midimatch_spark.errors import InputError
from midimatch_spark.media.isolation import TIMED_OUT, is_earlier_builds_fault
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.spark.progress import Progress, showing
from midimatch_spark.spark.runs.file_tables import publish_rejects
from midimatch_spark.spark.runs.hashing import stored_features
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages import rerank as rerank_stage
from midimatch_spark.spark.stages.columns import is_earlier_fault, with_orders
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store import schemas
from midimatch_spark.tasks.bookkeeping import check_most_were_judged, close_rerank, rerank_inputs, versions

_CASE = schemas.names(schemas.CASE)
_FEW_FILES = 20_000  # whose paths may pass through the driver, which saves a shuffle


def update_matches(store: SparkStore, settings: Settings) -> dict[str, Any]:
    """Judge the new candidates, write `matches`, and give the counts. `judged` is the pairs that this run verified."""
    store.require("candidates")
    search, state, chosen = store.manifest.search, store.manifest.rerank, settings.rerank
    if not search.inputs or search.inputs[0] != versions(store):
        raise InputError(f"{store.path}: the candidates are older than the hashes. Run `midimatch search` first.")
    acceptance = store.hasher.acceptance(chosen)
    inputs = rerank_inputs(store, settings, acceptance)
    may_mend = _has_earlier_faults(store)
    if state.inputs == inputs and store.is_whole("matches") and not may_mend:
        check_most_were_judged(store)
        return state.counts | {"judged": 0, "changed": False}
    store.check_replaceable("matches")
    # A new recording changes every e-value. New MIDI files change no other's rows.
    before, shown = state.inputs, state.midi_batch
    only_midis_came = shown and before and before[1:] == inputs[1:] and search.only_grew_since(before[0])
    kept = store.keepable_parts("matches") if only_midis_came and not may_mend else []
    with showing("rerank", store.spark) as progress:
        state.inputs = None
        _forget_outdated_verdicts(store, settings)
        if may_mend:
            state.verdicts = [store.write_piece(_verdicts(store).where(~is_earlier_fault()))]
        midis, recordings = store.table("midis"), store.table("recordings")
        midis = midis.where(F.col("batch") > F.lit(shown)) if kept else midis

        def of_those(pairs: DataFrame) -> DataFrame:
            return pairs.join(F.broadcast(midis.select("midi_id")), "midi_id", "semi") if kept else pairs

        every_case = rerank_stage.best_candidates(store.table("candidates"), settings)
        wanted, is_first = of_those(every_case), not state.verdicts
        new = wanted if is_first else wanted.join(of_those(_verdicts(store)), _CASE, "anti")
        judged = _judge(store, store.write_piece(new), settings, progress)

        verdicts = _verdicts(store) if is_first else of_those(_verdicts(store)).join(wanted, _CASE, "semi")
        counts = {side: store.manifest.hashing(side).counts["hashed"] for side in schemas.TABLE}
        sides = ((midis, counts["midi"]), (recordings, counts["audio"]))
        midi_rows, audio_rows = (F.broadcast(frame) if count <= _FEW_FILES else frame for frame, count in sides)
        size = acceptance.size_of(store.arrow("recordings", ["duration_s"])["duration_s"])
        store.publish("matches", rerank_stage.ranked_matches(verdicts, midi_rows, audio_rows, size, acceptance), kept)
        _publish_failures(store, every_case)
        close_rerank(store, settings, acceptance, progress.elapsed_s)
    return state.counts | {"judged": judged, "changed": True}


def _verdicts(store: SparkStore) -> DataFrame:
    return with_orders(store.read_pieces(store.manifest.rerank.verdicts, schemas.JUDGED))


def _has_earlier_faults(store: SparkStore) -> bool:
    """Whether another build of midimatch failed on some MIDI file, which this one may not."""
    piece = store.manifest.rerank.rejects
    reasons = store.arrow_pieces([piece], ["reason"])["reason"].to_pylist() if piece else []
    return any(map(is_earlier_builds_fault, reasons))


def _forget_outdated_verdicts(store: SparkStore, settings: Settings) -> None:
    state = store.manifest.rerank
    soundfont = PurePath(settings.rerank.soundfont).name if store.hasher.synthesizes else ""
    if state.soundfont != soundfont:
        state.soundfont, state.verdicts = soundfont, []
    if state.verdicts and state.timeout_s != settings.hash.timeout_s:
        state.verdicts = [store.write_piece(_verdicts(store).where(f"(reason like '{TIMED_OUT}%') is not true"))]
    state.timeout_s = settings.hash.timeout_s


def _judge(store: SparkStore, piece: str, settings: Settings, progress: Progress) -> int:
    """Give a verdict to each case in a piece, with checkpoints, and count those that were verified."""
    if not store.count(store.parts([piece])):
        return 0
    verified = store.arrow_pieces([piece], ["midi_id", "audio_id"], ("verify", [True]))
    done, per_step = progress.counter(len(verified)), settings.rerank.pairs_per_checkpoint * cores(store.spark)
    for cases, pairs in _steps(store, store.read_pieces([piece], schemas.CASE), verified, per_step):
        ids = {side: pc.unique(pairs[key]).to_pylist() for side, key in schemas.ID.items()}
        midis, recordings = (stored_features(store, side, "embedding", ids=ids[side]) for side in schemas.ID)
        found = rerank_stage.judge_pairs(cases, len(ids["midi"]), midis, recordings, store.hasher, settings, done)
        store.manifest.rerank.verdicts.append(store.write_piece(found))
        store.save()
    return len(verified)


def _steps(
    store: SparkStore, cases: DataFrame, verified: pa.Table, per_step: int
) -> Iterator[tuple[DataFrame, pa.Table]]:
    """Share the cases out, each share with a table that holds its `verified` pairs.

    The shares follow the batches of the side with more files, so that its features are read about once in all.
    """
    if len(verified) <= per_step:
        yield cases, verified
        return
    side: Side = max(schemas.ID, key=lambda side: store.manifest.hashing(side).counts["hashed"])
    key, table = schemas.ID[side], schemas.TABLE[side]
    files = store.arrow(table, [key, "batch"])
    batch_of_pair = files["batch"].take(pc.index_in(verified[key], files[key])).fill_null(0).to_numpy()
    ends = np.unique(np.sort(batch_of_pair)[per_step - 1 :: per_step]).tolist()
    ends = sorted({*ends, pc.max(files["batch"]).as_py()})
    for after, last in zip([0, *ends], ends, strict=False):
        pairs = verified.filter((after < batch_of_pair) & (batch_of_pair <= last))
        ids = store.table(table).where(F.col("batch").between(after + 1, last)).select(key)
        some, count = cases.join(F.broadcast(ids), key, "semi"), max(ceil(len(pairs) / per_step - 0.5), 1)
        for number in range(count):
            yield some.where(F.pmod(F.xxhash64("midi_id"), F.lit(count)) == number), pairs


def _publish_failures(store: SparkStore, cases: DataFrame) -> None:
    """Put the MIDI files that could not be judged among the `rejects`."""
    state = store.manifest.rerank
    reasons = store.arrow_pieces(state.verdicts, ["reason"])["reason"] if state.verdicts else pa.nulls(0)
    if not state.rejects and reasons.null_count == len(reasons):
        return
    failed = _verdicts(store).where("reason is not null").join(cases, _CASE, "semi")
    failed = failed.groupBy("midi_id").agg(F.min("reason").alias("reason")).join(store.table("midis"), "midi_id")
    state.rejects = store.write_piece(failed.selectExpr("explode(paths) as path", "'rerank' as stage", "reason"))
    publish_rejects(store)
