"""Find a store's recordings for a MIDI file, or its MIDI files for a recording, with no Spark and without writing.

Each pair gets the verdict that `match` would give it, if the query alone were added to the store.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.lookup.blocks import Files, count_windows, search_tile
from midimatch_spark.lookup.matches import ranked_rows
from midimatch_spark.lookup.queries import Query, Unread, read_queries
from midimatch_spark.lookup.stored_blocks import StoredBlocks
from midimatch_spark.media.midi import read_midi
from midimatch_spark.reranking.judge import Verdict, verdict_if_promising
from midimatch_spark.searching.index import Place
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import stored_rows
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.schemas import Row
from midimatch_spark.store.steady import read_steadily
from midimatch_spark.store.store import Store
from midimatch_spark.threads import one_thread

COLUMNS = ("query", *schemas.MATCHES)
USUAL_ROWS = 5  # for each query, unless more are accepted
_QUERIES_AT_ONCE = 256  # share one reading of the store
_TABLES = ("midis", "recordings", "candidates")  # that the answers depend on


class _Candidate(NamedTuple):
    """A file of the store, and the `rank` that the pair would have among its MIDI file's candidates."""

    id: str
    place: Place
    rank: int = 0


@one_thread()
def find(
    store: Store,
    paths: str | os.PathLike | Sequence[str | os.PathLike],
    settings: Settings | None = None,
    top: int | None = None,
    warn: Callable[[str], None] = lambda line: None,
) -> list[Row]:
    """Give the `top` rows for each MIDI file, recording or analysis under `paths`, best first, with the `COLUMNS`.

    With no `top`, a query gets `USUAL_ROWS`, and every further one that is accepted. `warn` is told of each file that
    cannot be used or has no candidate. Raises `InputError` if none can be used.
    """
    texts = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not texts or (top is not None and top < 1):
        raise InputError("`top` must be 1 or more" if texts else "no path was given")
    settings, file = settings or Settings(), HasherFile(*store.hasher_weights())
    typed = {os.path.abspath(path): path for path in texts}
    queries, rows, failed, answered = read_queries(texts, file, settings.rerank.soundfont), list[Row](), [], 0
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
        self.store, self.file, self.settings, self.soundfont = store, file, settings, settings.rerank.soundfont
        self.searcher, self.acceptance = self.file.searcher(settings.search), self.file.acceptance(settings.rerank)
        self.recordings = StoredBlocks(store, "audio", self.searcher)

    @cached_property
    def midis(self) -> StoredBlocks:
        return StoredBlocks(self.store, "midi", self.searcher)

    @cached_property
    def windows(self) -> int:
        return self.recordings.windows()

    @cached_property
    def size(self) -> int:
        durations_s = self.store.arrow("recordings", ["duration_s"])["duration_s"] if self.recordings.count else []
        return self.acceptance.size_of(durations_s)

    def answers(self, read: list[Query | Unread]) -> Iterator[tuple[Query | Unread, list[Row] | str]]:
        """Each query's rows, or the reason why it has none."""
        midis = [query for query in read if isinstance(query, Query) and query.side == "midi"]
        nearest = self._nearest_recordings(midis) if midis and self.recordings.count else {}
        for query in read:
            if isinstance(query, Unread):
                yield query, query.reason
            elif query.side == "midi" and not self.recordings.count:
                yield query, f"a MIDI file, and {self.store.path} has no recordings. Add some with `hash-audio`."
            elif query.side == "audio" and not self.midis.count:
                yield query, f"a recording, and {self.store.path} has no MIDI files. Add some with `hash-midi`."
            else:
                size, plan = self._plan(query)
                candidates = nearest[query.id] if query.side == "midi" else self._nearest_midis(query, plan)
                try:
                    yield query, self._rows(query, candidates, plan, size)
                except UnusableFile as error:
                    yield query, str(error)

    def _plan(self, query: Query) -> tuple[int, SearchPlan]:
        """The size that the store would have with the query, and the plan for that."""
        count, windows, size = self.recordings.count, self.windows, self.size
        if query.side == "audio" and not (count and self._stored("audio", [query.id])):
            count, windows = count + 1, windows + count_windows(np.array([len(query.hashed.hashes)]), self.searcher)
            size += self.acceptance.size_of([query.hashed.duration_s])
        return size, self.searcher.plan(count, windows)

    def _nearest_recordings(self, queries: list[Query]) -> dict[str, list[_Candidate]]:
        hashed, plan = {query.id: query.hashed for query in queries}, self._plan(queries[0])[1]
        midis = Files(np.array([*hashed], object), [*hashed.values()], [*map(self.searcher.chance, hashed.values())])
        found: dict[str, list[_Candidate]] = {midi_id: [] for midi_id in hashed}
        for recordings in self.recordings:
            for midi_id, audio_id, place in _pairs(search_tile(midis, recordings, self.searcher, plan)):
                found[midi_id].append(_Candidate(audio_id, place))
            found = {midi_id: _best(candidates, plan) for midi_id, candidates in found.items()}
        return {key: [one._replace(rank=n) for n, one in enumerate(best, 1)] for key, best in found.items()}

    def _nearest_midis(self, query: Query, plan: SearchPlan) -> list[_Candidate]:
        recording = Files(np.array([query.id], object), self.searcher.with_profiles([query.hashed]), [])
        found: list[_Candidate] = []
        for midis in self.midis:
            pairs = _pairs(search_tile(midis, recording, self.searcher, plan))
            found = _best([*found, *(_Candidate(midi_id, place) for midi_id, _, place in pairs)], plan)
        rivals: dict[str, list[tuple[float, str]]] = {candidate.id: [] for candidate in found}
        if "candidates" in self.store.tables():
            columns = ["midi_id", "hash_distance", "audio_id"]
            for row in self.store.arrow("candidates", columns, ("midi_id", [*rivals])).to_pylist():
                if row["audio_id"] != query.id:
                    rivals[row["midi_id"]].append((row["hash_distance"], row["audio_id"]))
        return [
            one._replace(rank=1 + sum(rival < (one.place.hash_distance, query.id) for rival in rivals[one.id]))
            for one in found
        ]

    def _stored(self, side: Side, ids: list[str]) -> dict[str, Row]:
        key, more = schemas.ID[side], ["track_id"] if side == "audio" else []
        rows = self.store.arrow(schemas.TABLE[side], [key, "paths", "duration_s", "batch", *more], (key, ids))
        return {row[key]: row | {"path": first_present(row["paths"])} for row in rows.to_pylist()}

    def _rows(self, query: Query, candidates: list[_Candidate], plan: SearchPlan, size: int) -> list[Row]:
        other: Side = "audio" if query.side == "midi" else "midi"
        most = self.settings.rerank.top
        candidates = [one for one in candidates if not most or one.rank <= most]
        stored, pairs = self._stored(other, [one.id for one in candidates]), []
        own = {"path": query.path, "duration_s": round(query.hashed.duration_s, 3), "track_id": query.track_id}
        own[schemas.ID[query.side]] = query.id
        for one, verdict in self._verdicts(query, other, candidates, stored, plan):
            files, found = {query.side: own, other: stored[one.id]}, {"hash_distance": one.place.hash_distance}
            pairs.append((files["midi"], files["audio"], verdict._asdict() | found))
        return ranked_rows(pairs, self.acceptance, size)

    def _verdicts(
        self, query: Query, other: Side, candidates: list[_Candidate], stored: dict[str, Row], plan: SearchPlan
    ) -> Iterator[tuple[_Candidate, Verdict]]:
        ids = {one.id for one in candidates if plan.is_worth_verifying(one.place[0], one.rank, one.place.audio_count)}
        kept = stored_rows(self.store, other, ids, (stored[key]["batch"] for key in ids), ["features", "embedding"])
        judge, own = self.file.judge, self._read(query.side, query.hashed.features, query.hashed.embedding)
        for one in candidates:
            bar = plan.tier.glance_bar * plan.needs_a_glance(one.place.hash_distance, one.rank)
            if one.id not in ids:
                yield one, judge.unverified(one.place)
            elif query.side == "midi":
                yield one, verdict_if_promising(judge, own, self._read(other, **kept[one.id]), one.place, bar)
            else:
                try:
                    yield one, verdict_if_promising(judge, self._read(other, **kept[one.id]), own, one.place, bar)
                except UnusableFile:  # the stored MIDI file's fault, for which `match` too gives no row
                    continue

    def _read(self, side: Side, features: bytes, embedding: bytes | None) -> Any:
        if side == "midi":
            return self.file.judge.read_midi(read_midi(features), self.soundfont, embedding or b"")
        return self.file.judge.read_recording(features, embedding or b"")


def _pairs(columns: dict[str, np.ndarray]) -> Iterator[tuple[str, str, Place]]:
    for midi_id, audio_id, *place in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield midi_id, audio_id, Place(*place)


def _best(candidates: list[_Candidate], plan: SearchPlan) -> list[_Candidate]:
    count = plan.how_many(np.array([one.place.hash_distance for one in candidates]))
    return sorted(candidates, key=lambda one: (one.place.hash_distance, one.id))[:count]
