"""Bring a store's `candidates` up to date, searching only the pairs that no earlier round has.

The MIDI files of each batch are grouped by the first digit of their id. `reached` holds, for each group, the last
batch of recordings that it has been searched against. `rounds` are pieces with each MIDI file's best of one round.
Once a search is finished, no MIDI file is in two of them, and together they are the candidates.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from math import ceil, isfinite
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import Rows
from midimatch_spark.engines.progress import Progress
from midimatch_spark.errors import InputError
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.runs.stored_blocks import chance_key, update_blocks
from midimatch_spark.runs.twins import Twins
from midimatch_spark.searching.plan import METHOD, MOST_CANDIDATES
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.settings import Settings
from midimatch_spark.stages import search as stage
from midimatch_spark.stages.narrow import among, distinct, without
from midimatch_spark.stages.search import Packed
from midimatch_spark.store import schemas
from midimatch_spark.store.manifest import HashState, KeptBlocks
from midimatch_spark.store.store import Store

_OF_THE_WORK_ONLY = ("midis_per_tile", "windows_per_tile", "pairs_per_checkpoint")  # settings that change no result
_FOUND_PER_CORE = 1_000_000  # pairs that the tiles of a round give, before the best are kept


class SearchInputs(NamedTuple):
    """All that decides a search's result."""

    midis_version: int
    recordings_version: int
    settings: dict[str, Any]
    looks_deeper: list[bool]  # empty for a hasher that has no strong pairs

    @classmethod
    def of(cls, store: Store, searcher: Searcher) -> "SearchInputs":
        """Gather what a search would go by now. Raises `InputError` unless both tables are complete."""
        for side, table in schemas.TABLE.items():
            store.require(table)
            if store.manifest.hashing(side).pending:
                raise InputError(f"{store.path}: hash-{side} was cut short. Run it again to finish it first.")
        deeper = [searcher.settings.looks_deeper] if searcher.space.tuning else []
        return cls(
            store.manifest.hash_midi.version, store.manifest.hash_audio.version, asdict(searcher.settings), deeper
        )

    @classmethod
    def last(cls, store: Store) -> "SearchInputs | None":
        """Read what the last search went by, if it was finished."""
        if not store.manifest.search.inputs:
            return None
        (midis_version, recordings_version), settings, *deeper = store.manifest.search.inputs
        return cls(midis_version, recordings_version, settings, deeper)

    def to_json(self) -> list[Any]:
        """Put them as the manifest keeps them."""
        return [[self.midis_version, self.recordings_version], self.settings, *self.looks_deeper]

    def has_same_files(self, other: "SearchInputs") -> bool:
        """Say whether two searches are of the same versions of both tables."""
        return self.midis_version == other.midis_version and self.recordings_version == other.recordings_version

    def asks_the_same(self, other: "SearchInputs") -> bool:
        """Say whether two searches differ in no setting that decides the result."""
        names = (self.settings.keys() | other.settings.keys()) - set(_OF_THE_WORK_ONLY)
        same_settings = all(self.settings.get(name) == other.settings.get(name) for name in names)
        return same_settings and self.looks_deeper == other.looks_deeper

    def only_adds_midis_to(self, previous: "SearchInputs", midis: HashState) -> bool:
        """Say whether the earlier candidates still hold, because only MIDI files were added."""
        same_recordings = self.recordings_version == previous.recordings_version
        return same_recordings and self.asks_the_same(previous) and midis.only_grew_since(previous.midis_version)


class _Round(NamedTuple):
    after: int  # the last batch of recordings to leave out
    groups: list[str]  # of MIDI files


def update_candidates(store: WorkingStore, settings: Settings) -> dict[str, Any]:
    """Search the new pairs, write `candidates`, and give the counts.

    `searched` is the pairs that this run searched. `limited` MIDI files had more strong pairs than their `limit`.
    """
    state = store.manifest.search
    searcher = store.hasher.searcher(settings.search)
    inputs = SearchInputs.of(store, searcher)
    previous = SearchInputs.last(store) if state.method == METHOD else None
    if previous and inputs.has_same_files(previous) and inputs.asks_the_same(previous):
        return state.counts | {"searched": 0, "changed": False}

    with store.showing("search") as progress:
        run = _Run(store, searcher, progress)
        if not run.rounds_still_hold():
            state.reached = {}
            state.rounds = []
            previous = None
        can_append = previous and inputs.only_adds_midis_to(previous, store.manifest.hash_midi)
        kept = store.keepable_parts("candidates") if can_append else []
        earlier_rounds = len(state.rounds)
        state.inputs = None
        state.method = METHOD
        state.key = searcher.plan_key(run.plan)
        state.strong = run.plan.strong if isfinite(run.plan.strong) else None

        rounds = run.rounds_to_do()
        for one in progress.each(rounds, map(run.guessed_ms, rounds)):
            state.rounds.append(store.write_arrow(run.search_groups(one)))
            state.reached |= dict.fromkeys(one.groups, run.last_batch)
            store.save()
        if earlier_rounds and not kept:
            run.merge_rounds()
        new_rounds = state.rounds[earlier_rounds:] if kept else state.rounds
        store.publish("candidates", store.narrow(new_rounds, schemas.CANDIDATES), kept)

        state.version += 1
        state.rewritten = state.rewritten if kept else state.version
        state.counts = run.counts()
        state.inputs = inputs.to_json()
        state.add_time(progress.elapsed_s)
        store.manifest.settings["search"] = inputs.settings
        store.save()
    return state.counts | {"searched": run.searched, "changed": True}


class _Run:
    """Making one brings the kept blocks up to date."""

    def __init__(self, store: WorkingStore, searcher: Searcher, progress: Progress) -> None:
        self.store = store
        self.state = store.manifest.search
        self.searcher = searcher
        self.searched = 0  # pairs of files
        self._twins: dict[int, Twins] = {}  # by the last batch of recordings to leave out
        midis = store.arrow("midis", ["batch", "midi_id"])
        groups = list(map(stage.group_of, midis["batch"].to_pylist(), midis["midi_id"].to_pylist()))
        self.midis = midis.append_column("group", pa.array(groups, pa.string()))
        self.group_sizes = Counter(groups)
        self.recordings = store.arrow("recordings", ["batch", "audio_id"])
        if not len(self.midis) or not len(self.recordings):
            raise InputError(f"{store.path}: needs at least one usable MIDI file and one usable recording")
        self.last_batch = pc.max(self.recordings["batch"]).as_py()

        if self.state.version and self.state.method != METHOD:  # its blocks lack what this search would keep in them
            store.manifest.hash_audio.blocks = []
        if self.state.chance_key != chance_key(searcher):
            self.state.chance_key = chance_key(searcher)
            store.manifest.hash_midi.blocks = []
        self.shared = store.engine.share(searcher)
        update_blocks(store, self.shared, set(self.state.reached.values()), progress)
        self.recording_blocks = store.manifest.hash_audio.blocks
        self.midi_blocks = store.manifest.hash_midi.blocks
        self.plan = searcher.plan(len(self.recordings), self._windows(0))

    def rounds_still_hold(self) -> bool:
        """More pairs are strong in a store that has shrunk, and the rounds have not kept them."""
        has_shrunk = self.state.strong is not None and self.plan.strong > self.state.strong
        return self.state.method == METHOD and self.state.key == self.searcher.plan_key(self.plan) and not has_shrunk

    def rounds_to_do(self) -> list[_Round]:
        rounds: list[_Round] = []
        room = 0
        for after, group in sorted((self.state.reached.get(group, 0), group) for group in self.group_sizes):
            if not self._windows(after):
                continue
            if not rounds or rounds[-1].after != after or room <= 0:
                rounds.append(_Round(after, []))
                room = self._midis_per_round(after)
            rounds[-1].groups.append(group)
            room -= self.group_sizes[group]
        return rounds

    def guessed_ms(self, one: _Round) -> float:
        return stage.guessed_ms(sum(self.group_sizes[group] for group in one.groups), self._windows(one.after))

    def search_groups(self, one: _Round) -> pa.Table:
        midis = self.midis.filter(pc.field("group").isin(one.groups))
        batches = pc.unique(midis["batch"]).to_pylist()
        pieces = [kept.piece for kept in self.midi_blocks if any(map(kept.holds, batches))]
        if one.after not in self._twins:
            groups = [group for group in self.group_sizes if self.state.reached.get(group, 0) == one.after]
            self._twins[one.after] = Twins(self.store, self.midis.filter(pc.field("group").isin(groups)))
        twins = self._twins[one.after]
        spared = twins.spared(midis["midi_id"].to_pylist())
        blocks = Packed(self.store.stored(pieces), len(midis), one.groups, frozenset(spared))
        found = self.store.engine.collect(self._search(blocks, midis, one.after), schemas.CANDIDATES)
        return twins.with_spared(found, spared)

    def merge_rounds(self) -> None:
        """Fold the rounds into one. A MIDI file that has lost a candidate is searched again, for the next in line."""
        store = self.store
        pairs = among(store.narrow(self.state.rounds, schemas.PAIR), self.midis, ["midi_id"])
        best = stage.keep_best(distinct(pairs, pairs.column_names), self.plan)
        while True:
            self.state.rounds = [store.write_arrow(best)]
            store.save()
            bereft = among(self.midis, without(best, self.recordings, ["audio_id"]), ["midi_id"])
            if not len(bereft := bereft.slice(0, self._midis_per_round(0))):
                return
            blocks = stage.pack(store.engine, "midi", store.stored_table("midis"), bereft, self.shared)
            again = store.engine.collect(self._search(Packed(blocks, len(bereft)), bereft, 0), schemas.CANDIDATES)
            best = pa.concat_tables([without(best, bereft, ["midi_id"]), again])

    def counts(self) -> dict[str, Any]:
        """Count what the published table holds."""
        counts = {"pairs": len(self.midis) * len(self.recordings), "candidates": self.store.manifest.rows["candidates"]}
        counts["cascade"] = self.plan.keep < 1
        usual = self.store.hasher.searcher().plan(len(self.recordings), self._windows(0))
        limit = self.plan.top_k + (MOST_CANDIDATES if self.searcher.settings.looks_deeper else 0)
        if limit < len(self.recordings) and isfinite(usual.strong):
            # If a MIDI file's last allowed candidate is still strong, the next may be too.
            last = self.store.arrow("candidates", ["hash_distance"], ("rank", [limit]))["hash_distance"].to_numpy()
            counts |= {"limit": limit, "limited": int(usual.is_strong(last).sum())}
        return counts

    def _search(self, blocks: Packed, midis: pa.Table, after: int) -> Rows:
        self.searched += len(midis) * sum(kept.files for kept in self._beyond(after))
        recordings = Packed(self.store.stored([kept.piece for kept in self._beyond(after)]), self._windows(after))
        return stage.search(self.store.engine, blocks, midis, recordings, self.shared, self.plan)

    def _beyond(self, after: int) -> Sequence[KeptBlocks]:
        return [kept for kept in self.recording_blocks if kept.last > after]

    def _windows(self, after: int) -> int:
        return sum(kept.windows for kept in self._beyond(after))

    def _midis_per_round(self, after: int) -> int:
        settings = self.searcher.settings
        by_time = settings.pairs_per_checkpoint / stage.pair_cost(self.plan) / self._windows(after)
        by_space = (
            _FOUND_PER_CORE
            / min(self.plan.top_k, len(self.recordings))
            / ceil(self._windows(after) / settings.windows_per_tile)
        )
        return ceil(min(by_time, by_space) * self.store.engine.cores)
