"""Bring a store's `matches` up to date, judging only the candidates that have no verdict yet."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from math import ceil
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.progress import Progress
from midimatch_spark.errors import InputError
from midimatch_spark.media.isolation import TIMED_OUT, is_earlier_builds_fault
from midimatch_spark.reranking.acceptance import Acceptance
from midimatch_spark.reranking.judge import METHOD
from midimatch_spark.runs import curation
from midimatch_spark.runs.match_changes import accepted_now, changes_since
from midimatch_spark.runs.rejects import check_most_were_judged, publish_rejects
from midimatch_spark.runs.search import SearchInputs
from midimatch_spark.runs.shrinking import drop_midi_embeddings
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.stages import kin, ranking, reviews
from midimatch_spark.stages import rerank as stage
from midimatch_spark.stages.narrow import among, group_numbers, looked_up, without
from midimatch_spark.store import schemas
from midimatch_spark.store.decisions import decisions_of

_CASE = schemas.names(schemas.CASE)  # the columns that decide a verdict
_OF_CASE = [name for name in _CASE if name != "semitones"]  # what it is found by, for the judge may change the key
_MATCHES_AT_ONCE = 500_000  # rows, beyond which the driver makes `matches` a share at a time
_RECORDINGS_PER_PAIR = 5  # of the store, for each pair between two checkpoints
# For the progress bar: what follows the judging of some pairs, and comparing two MIDI files, against judging a pair.
_AFTERWARDS, _COMPARING = 0.2, 4
_COMPARED_PER_CORE = 10_000  # pairs of MIDI files, between checkpoints


class RerankInputs(NamedTuple):
    """All that decides `matches`, in the order in which the manifest keeps it."""

    candidates_version: int
    top: int | None
    threshold: float
    soundfont: str
    timeout_s: int
    given_threshold: float | None = None
    max_e_value: float | None = None
    max_q_value: float | None = None


def update_matches(store: WorkingStore, settings: Settings) -> dict[str, Any]:
    """Judge the new candidates, write `matches`, and give the counts.

    `judged` is the pairs that this run verified. `new` and `gone` have the rows of the matches that came and went.
    `adopted` is a line for the user, if `matches` was curated.
    """
    if not can_rerank(store):
        store.require("candidates")
        SearchInputs.of(store, store.hasher.searcher())  # which names a stage that was cut short
        raise InputError(f"{store.path}: the candidates are older than the hashes. Run `midimatch search` first.")
    state = store.manifest.rerank
    acceptance = store.hasher.acceptance(settings.rerank)
    inputs = _inputs(store, settings, acceptance)
    is_current = state.inputs == list(inputs) and state.method == METHOD and not _has_earlier_faults(store)
    if is_current and store.manifest.search.version and follows_decisions(store) and store.is_whole("matches"):
        drop_midi_embeddings(store)  # if the last run was stopped there
        check_most_were_judged(store)
        return state.counts | {"judged": 0, "new": [], "gone": [], "adopted": None, "changed": False}

    with store.showing("rerank") as progress:
        midis = store.arrow("midis", ["midi_id", "paths", "duration_s"])
        run = _Run(store, settings, progress)
        adopted = None
        if curation.has_curated_matches(store):
            adopted = curation.adopt(store, lambda: run.matches(run.verdicts(), midis, acceptance))
        store.check_replaceable("matches")
        before = accepted_now(store)
        verdicts = run.verdicts()
        store.publish("matches", store.write_arrow(run.matches(verdicts, midis, acceptance)))
        _publish_failures(store, verdicts, midis)

        accepted = store.arrow("matches", ["midi_id"], ("accepted", [True]))["midi_id"]
        state.counts = {
            "pairs": store.manifest.rows["matches"],
            "accepted": len(accepted),
            "matched": len(pc.unique(accepted)),
        }
        state.inputs = list(inputs)
        state.reviews_version = store.manifest.reviews.version
        state.add_time(progress.elapsed_s)
        store.manifest.settings["rerank"] = asdict(settings.rerank) | {"threshold": acceptance.threshold}
        store.save()
        drop_midi_embeddings(store)
    check_most_were_judged(store)
    return state.counts | changes_since(before, store) | {"judged": run.judged, "adopted": adopted, "changed": True}


def can_rerank(store: WorkingStore) -> bool:
    """Tell whether `candidates` is of the store's files as they are, or else a person's pairs are all that it has."""
    if not store.manifest.search.version:
        return bool(store.manifest.reviews.version)
    searched = SearchInputs.last(store)
    is_hashed = not any(store.manifest.hashing(side).pending for side in schemas.TABLE)
    return bool(searched and is_hashed and searched.has_same_files(SearchInputs.of(store, store.hasher.searcher())))


def follows_decisions(store: WorkingStore) -> bool:
    """Tell whether `matches` was written with all that people have decided."""
    is_latest = store.manifest.rerank.reviews_version == store.manifest.reviews.version
    return is_latest and not curation.has_curated_matches(store)


def _inputs(store: WorkingStore, settings: Settings, acceptance: Acceptance) -> RerankInputs:
    return RerankInputs(
        candidates_version=store.manifest.search.version,
        top=settings.rerank.top,
        threshold=acceptance.threshold,
        soundfont=settings.rerank.soundfont,
        timeout_s=settings.hash.timeout_s,
        given_threshold=settings.rerank.threshold,
        max_e_value=settings.rerank.max_e_value,
        max_q_value=settings.rerank.max_q_value,
    )


class _Run:
    """The steps that have tasks, each of which does only what no earlier run has. `judged` counts verified pairs."""

    def __init__(self, store: WorkingStore, settings: Settings, progress: Progress) -> None:
        self.store = store
        self.state = store.manifest.rerank
        self.settings = settings
        self.progress = progress
        self.judged = 0

    def verdicts(self) -> pa.Table:
        """Give the verdict of each pair that gets a row."""
        self.state.inputs = None
        _forget_outdated_verdicts(self.store, self.settings)
        if not self.store.manifest.search.version:
            return self.with_confirmed(schemas.as_table([], schemas.JUDGED))
        return self.with_kin_tried(self.with_confirmed(self.of_candidates()))

    def matches(self, verdicts: pa.Table, midis: pa.Table, acceptance: Acceptance) -> Iterator[pa.Table]:
        """Give the rows of `matches`, a share at a time."""
        ranked = _ranked(self.store, verdicts, self.kinships(verdicts), midis, acceptance)
        return map(partial(reviews.following, decisions_of(self.store)), ranked)

    def of_candidates(self) -> pa.Table:
        """Give the verdict of each candidate."""
        store = self.store
        wanted = stage.to_judge(store.arrow("candidates"), self.settings)
        self._judge(without(wanted, store.narrow(self.state.verdicts, schemas.CASE), _OF_CASE), self.state.verdicts)
        return among(store.narrow(self.state.verdicts, schemas.JUDGED), wanted, _OF_CASE)

    def with_confirmed(self, verdicts: pa.Table) -> pa.Table:
        """Add the verdicts of the pairs that a person has confirmed, and that the search lost or made little of."""
        if not len(wanted := reviews.unjudged(decisions_of(self.store), verdicts)):
            return verdicts
        for side, key in schemas.ID.items():
            wanted = among(wanted, self.store.arrow(schemas.TABLE[side], [key]), [key])
        return self._with_given(verdicts, wanted, self.state.confirmed, precheck=False)

    def with_kin_tried(self, verdicts: pa.Table) -> pa.Table:
        """Add the verdicts of the files that are like a sure match. They replace those that were not verified."""
        wanted = kin.untried(verdicts, self.store.arrow("midis", ["midi_id", "descriptors"]), self.settings)
        return self._with_given(verdicts, wanted, self.state.tried, precheck=True)

    def _with_given(self, verdicts: pa.Table, wanted: pa.Table, pieces: list[str], *, precheck: bool) -> pa.Table:
        store = self.store
        if len(new := without(wanted, store.narrow(pieces, schemas.CASE), kin.PAIR)):
            tables = {side: store.stored_table(table) for side, table in schemas.TABLE.items()}
            cases = kin.placed(store.engine, new, tables, store.hasher.searcher())
            self._judge(cases if precheck else reviews.without_precheck(cases), pieces)
        given = among(store.narrow(pieces, schemas.JUDGED), wanted, kin.PAIR)
        return pa.concat_tables([without(verdicts, given, kin.PAIR), given])

    def kinships(self, verdicts: pa.Table) -> pa.Table:
        """Compare the files that claim one stretch of a recording."""
        store = self.store
        new = without(
            ranking.to_compare(verdicts), store.narrow(self.state.kinships, schemas.KINSHIP), ["first", "second"]
        )
        at_once = _COMPARED_PER_CORE * store.engine.cores
        steps = [new.slice(start, at_once) for start in range(0, len(new), at_once)]
        for pairs in self.progress.each(steps, (_COMPARING * len(pairs) for pairs in steps)):
            hashed = store.hashed("midi", kin.midis_in(pairs))
            found = kin.kinships(store.engine, pairs, hashed, store.hasher, self.settings.hash.timeout_s)
            self.state.kinships.append(store.write_arrow(found))
            store.save()
        return store.narrow(self.state.kinships, schemas.KINSHIP)

    def _judge(self, cases: pa.Table, pieces: list[str]) -> None:
        store = self.store
        steps = _steps(store, cases, self.settings) if len(cases) else []
        costs = [int(pairs["verify"].to_numpy().sum()) for pairs in steps]
        for pairs in self.progress.each(steps, costs, then=_AFTERWARDS * sum(costs)):
            verified = pairs.filter(pc.field("verify"))
            midis, recordings = (
                stage.FeatureRows(store.hashed(side, pc.unique(verified[key])), "id")
                for side, key in schemas.ID.items()
            )
            found = stage.judge_pairs(store.engine, pairs, midis, recordings, store.hasher, self.settings)
            pieces.append(store.write_piece(found))
            store.save()
            self.judged += len(verified)


def _has_earlier_faults(store: WorkingStore) -> bool:
    """Whether another build of midimatch failed on some MIDI file, which this one may not."""
    piece = store.manifest.rerank.rejects
    return any(
        map(is_earlier_builds_fault, store.narrow([piece] if piece else [], "reason string")["reason"].to_pylist())
    )


def _forget_outdated_verdicts(store: WorkingStore, settings: Settings) -> None:
    state = store.manifest.rerank
    soundfont = PurePath(settings.rerank.soundfont).name if store.hasher.synthesizes else ""
    if state.soundfont != soundfont or state.method != METHOD:
        state.soundfont = soundfont
        state.method = METHOD
        state.verdicts = []
        state.tried = []
        state.confirmed = []
        state.kinships = []
    has_new_timeout = state.timeout_s != settings.hash.timeout_s
    for pieces in state.judged():
        outdated = [
            reason
            for reason in pc.unique(store.narrow(pieces, "reason string")["reason"].drop_null()).to_pylist()
            if is_earlier_builds_fault(reason) or (has_new_timeout and reason.startswith(TIMED_OUT))
        ]
        if outdated:
            verdicts = store.narrow(pieces, schemas.JUDGED)
            pieces[:] = [store.write_arrow(verdicts.filter(~pc.field("reason").isin(outdated)))]
    state.timeout_s = settings.hash.timeout_s


def _steps(store: WorkingStore, pairs: pa.Table, settings: Settings) -> list[pa.Table]:
    """Share some pairs out between checkpoints, with all of a MIDI file's in one, so that it is read once.

    Each looks through the ids of all recordings, so among many of those it takes more pairs.
    """
    at_once = settings.rerank.pairs_per_checkpoint * store.engine.cores
    at_once = max(at_once, store.manifest.hash_audio.counts["hashed"] // _RECORDINGS_PER_PAIR)
    midis = store.arrow("midis", ["midi_id", "batch"])
    pairs = pairs.append_column("batch", looked_up(midis, "midi_id", pairs["midi_id"])["batch"])
    pairs = pairs.sort_by([("batch", "ascending"), ("midi_id", "ascending")]).select(_CASE)
    is_verified = pairs["verify"].to_numpy()
    files = group_numbers(pairs["midi_id"])
    before = (np.cumsum(is_verified) - is_verified)[np.searchsorted(files, files)]
    numbers = before * ceil(is_verified.sum() / at_once) // (is_verified.sum() + 1)  # of like sizes, for the bar
    return [pairs.filter(numbers == number) for number in np.unique(numbers)]


def _ranked(
    store: WorkingStore, verdicts: pa.Table, kinships: pa.Table, midis: pa.Table, acceptance: Acceptance
) -> Iterator[pa.Table]:
    recordings = store.arrow("recordings", ["audio_id", "paths", "duration_s", "track_id"])
    standings = ranking.weighed(verdicts, kinships, ranking.Searched(len(midis), recordings), acceptance)
    size = acceptance.size_of(recordings["duration_s"])
    files = ranking.with_first_path(midis), ranking.with_first_path(recordings)
    for start in "0123456789abcdef" if len(verdicts) > _MATCHES_AT_ONCE else [""]:
        some = verdicts.filter(pc.starts_with(verdicts["midi_id"], start))
        yield ranking.ranked_matches(some, standings, files, acceptance, size)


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
