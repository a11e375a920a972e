"""Find a store's recordings for a MIDI file, or its MIDI files for a recording, in this process and without writing.

Each pair gets the verdict that `match` would give it, if the query alone were added to the store.
"""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.reranking.judge import verdict_if_promising
from midimatch_spark.runs.find_context import Context
from midimatch_spark.runs.opening import reading
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.runs.stored_blocks import StoredBlocks
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.stages.blocks import Files, count_windows, search_tile
from midimatch_spark.stages.judging import Candidate
from midimatch_spark.stages.kin import PAIR
from midimatch_spark.stages.narrow import without
from midimatch_spark.stages.queries import Query, Unread, read_queries
from midimatch_spark.stages.ranking import ranked_matches
from midimatch_spark.stages.rerank import to_judge
from midimatch_spark.stages.reviews import following
from midimatch_spark.stages.search import keep_best, with_ranks
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import stored_rows
from midimatch_spark.store.kept_settings import MATCHING
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.steady import read_steadily
from midimatch_spark.store.store import Store
from midimatch_spark.threads import one_thread

COLUMNS = ("query", *schemas.MATCHES)
USUAL_ROWS = 5  # for each query, unless more are accepted
_QUERIES_AT_ONCE = 256  # share one reading of the store
_NO_PAIRS = schemas.as_table([], schemas.PAIR)
_FILE = "midi_id string, audio_id string, path string, duration_s double, track_id string"
_TABLES = ("midis", "recordings", "candidates", "matches", "reviews")  # that the answers depend on


@one_thread()
def find(path: str, paths: Sequence[str], call: Settings, top: int | None, warn: Say) -> list[Row]:
    """Give the `top` rows for each MIDI file, recording or analysis under `paths`, best first, with the `COLUMNS`.

    With no `top`, a query gets `USUAL_ROWS`, and every further one that is accepted. `warn` is told of each file that
    cannot be used or has no candidate. Raises `InputError` if none can be used.
    """
    if top is not None and top < 1:
        raise InputError("`top` must be 1 or more")
    store = WorkingStore(Store(path).path, call).existing()  # only a local one will do
    settings = reading(store, warn, MATCHING)
    file = store.hasher
    typed = {os.path.abspath(path): path for path in paths}
    queries = read_queries(paths, file, settings.rerank.soundfont)
    rows: list[Row] = []
    failed = []
    answered = 0
    while some := list(islice(queries, _QUERIES_AT_ONCE)):
        for query, answer in read_steadily(store.path, _TABLES, partial(_answers, some, file, settings)):
            name = typed.get(query.path, query.path)
            if isinstance(answer, str):
                failed.append(f"{name}: {answer}")
                continue
            answered += 1
            best = answer[:top] if top else [row for row in answer if row["rank"] <= USUAL_ROWS or row["accepted"]]
            rows += [{"query": name} | row for row in best]
            if not answer:
                warn(f"{name}: nothing in the store comes near it")
    if not answered:
        raise InputError(failed[0])
    for line in failed:
        warn(line)
    return rows


def _answers(
    queries: list[Query | Unread], file: HasherFile, settings: Settings, store: Store
) -> list[tuple[Query | Unread, list[Row] | str]]:
    return list(_Finder(store, file, settings).answers(queries))


class _Finder:
    def __init__(self, store: Store, file: HasherFile, settings: Settings) -> None:
        self.store = store
        self.judge = file.judge
        self.settings = settings
        self.searcher = file.searcher(settings.search)
        self.context = Context(store, file, settings)
        self.recordings = StoredBlocks(store, "audio", self.searcher)

    @cached_property
    def midis(self) -> StoredBlocks:
        return StoredBlocks(self.store, "midi", self.searcher)

    @cached_property
    def windows(self) -> int:
        return self.recordings.windows()

    def answers(self, read: list[Query | Unread]) -> Iterator[tuple[Query | Unread, list[Row] | str]]:
        """Each query's rows, or the reason why it has none."""
        midis = [query for query in read if isinstance(query, Query) and query.side == "midi"]
        nearest = self._nearest_recordings(midis) if midis and self.recordings.count else _NO_PAIRS
        for query in read:
            if isinstance(query, Unread):
                yield query, query.reason
            elif query.side == "midi" and not self.recordings.count:
                yield query, f"a MIDI file, and {self.store.path} has no recordings. Add some with `hash-audio`."
            elif query.side == "audio" and not self.midis.count:
                yield query, f"a recording, and {self.store.path} has no MIDI files. Add some with `hash-midi`."
            else:
                if query.side == "midi":
                    candidates = nearest.filter(pc.field("midi_id") == query.id)
                else:
                    candidates = self._nearest_midis(query, self._plan(query))
                try:
                    yield query, self._matches(query, to_judge(candidates, self.settings))
                except UnusableFile as error:
                    yield query, str(error)

    def _plan(self, query: Query) -> SearchPlan:
        """The plan for the size that the store would have with the query."""
        count = self.recordings.count
        windows = self.windows
        if query.side == "audio" and not (count and self._stored("audio", [query.id])):
            count += 1
            windows += count_windows(np.array([len(query.hashed.hashes)]), self.searcher)
        return self.searcher.plan(count, windows)

    def _nearest_recordings(self, queries: list[Query]) -> pa.Table:
        hashed = {query.id: query.hashed for query in queries}
        midis = Files(np.array([*hashed], object), [*hashed.values()], [*map(self.searcher.chance, hashed.values())])
        plan = self._plan(queries[0])
        tiles = [search_tile(midis, recordings, self.searcher, plan) for recordings in self.recordings]
        return keep_best(pa.concat_tables(tiles), plan)

    def _nearest_midis(self, query: Query, plan: SearchPlan) -> pa.Table:
        """Each has the rank that the query would have among that MIDI file's candidates."""
        recording = Files(np.array([query.id], object), self.searcher.with_profiles([query.hashed]), [])
        tiles = [search_tile(midis, recording, self.searcher, plan) for midis in self.midis]
        found = keep_best(pa.concat_tables(tiles), plan, per="audio_id")
        distances = dict(zip(found["midi_id"].to_pylist(), found["hash_distance"].to_pylist(), strict=True))
        ranks = dict.fromkeys(distances, 1)
        if "candidates" in self.store.tables():
            rivals = self.store.arrow("candidates", ["midi_id", "hash_distance", "audio_id"], ("midi_id", [*ranks]))
            for midi_id, distance, audio_id in (rival.values() for rival in rivals.to_pylist()):
                ranks[midi_id] += audio_id != query.id and (distance, audio_id) < (distances[midi_id], query.id)
        return with_ranks(found, np.array([*ranks.values()], int), plan)

    def _stored(self, side: Side, ids: Sequence[str]) -> dict[str, Row]:
        key = schemas.ID[side]
        columns = [key, "paths", "duration_s", "batch", *(["track_id"] if side == "audio" else [])]
        rows = self.store.arrow(schemas.TABLE[side], columns, (key, ids)).to_pylist()
        return {row[key]: row | {"path": first_present(row["paths"])} for row in rows}

    def _matches(self, query: Query, candidates: pa.Table) -> list[Row]:
        other: Side = "audio" if query.side == "midi" else "midi"
        judged = schemas.as_table(self._judged(query, other, candidates.to_pylist()), schemas.JUDGED)
        for more_cases in (self.context.cases_confirmed, self.context.cases_of_kin):
            tried = schemas.as_table(self._judged(query, other, more_cases(query, judged)), schemas.JUDGED)
            judged = pa.concat_tables([without(judged, tried, PAIR), tried])
        own = {"path": query.path, "duration_s": round(query.hashed.duration_s, 3), "track_id": query.track_id}
        files = {
            query.side: schemas.as_table([own | {schemas.ID[query.side]: query.id}], _FILE),
            other: schemas.as_table(self._stored(other, judged[schemas.ID[other]].to_pylist()).values(), _FILE),
        }
        standings, size = self.context.standings(query, judged)
        ranked = ranked_matches(
            judged, standings, (files["midi"], files["audio"]), self.context.acceptance, size, schemas.ID[query.side]
        )
        return following(self.context.decisions, ranked).to_pylist()

    def _judged(self, query: Query, other: Side, pairs: list[Row]) -> Iterator[Row]:
        if not pairs:
            return
        key = schemas.ID[other]
        ids = sorted({pair[key] for pair in pairs if pair["verify"]})
        batches = [row["batch"] for row in self._stored(other, ids).values()]
        features = stored_rows(self.store, other, ids, batches, ["features", "embedding"])
        read = {query.side: self._read(query.side, query.hashed.features, query.hashed.embedding)}
        for pair in pairs:
            _, place, bar = Candidate.of(pair)
            if not pair["verify"]:
                yield pair | self.judge.unverified(place)._asdict()
                continue
            try:
                read[other] = self._read(other, **features[pair[key]])
                yield pair | verdict_if_promising(self.judge, read["midi"], read["audio"], place, bar)._asdict()
            except UnusableFile:
                if query.side == "midi":  # or it is the stored MIDI file's fault, for which `match` too gives no row
                    raise

    def _read(self, side: Side, features: bytes, embedding: bytes | None) -> Any:
        if side == "midi":
            return self.judge.read_midi(features, self.settings.rerank.soundfont, embedding or b"")
        return self.judge.read_recording(features, embedding or b"")
