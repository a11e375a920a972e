"""Bring a store's `candidates` up to date, searching only the pairs that no earlier round has.

The MIDI files of each batch are grouped by the first digit of their id. `reached` holds, for each group, the last
batch of recordings that it has been searched against. `rounds` are pieces with each MIDI file's best of one round.
Once a search is finished, no MIDI file is in two of them, and together they are the candidates.
"""

from collections.abc import Sequence
from math import ceil, isfinite
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark import Accumulator
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from midimatch_spark.errors import InputError
from midimatch_spark.lookup.stored_blocks import chance_key
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import Settings
from midimatch_spark.spark.progress import showing
from midimatch_spark.spark.runs.blocks import read_blocks, update_blocks
from midimatch_spark.spark.session import configured, cores
from midimatch_spark.spark.stages import search as search_stage
from midimatch_spark.spark.stages.search import Blocks
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.store import schemas
from midimatch_spark.store.batches import batch_sizes
from midimatch_spark.store.manifest import KeptBlocks, SearchState
from midimatch_spark.tasks.bookkeeping import close_search, search_inputs

_OF_THE_WORK_ONLY = ("midis_per_tile", "windows_per_tile", "pairs_per_checkpoint")  # settings that change no result
_SMALL_SPLITS = {"spark.sql.files.maxPartitionBytes": "16m"}  # so that tiles of any size can be put together evenly


def update_candidates(store: SparkStore, settings: Settings) -> dict[str, Any]:
    """Search the new pairs, write `candidates`, and give the counts.

    `searched` is the pairs that this run searched. `limited` MIDI files had more strong pairs than their `limit`.
    """
    state, inputs = store.manifest.search, search_inputs(store, store.hasher.searcher(settings.search))
    before = state.inputs if state.inputs and _asked(state.inputs) == _asked(inputs) else None
    if before and before[0] == inputs[0]:
        return state.counts | {"searched": 0, "changed": False}
    with showing("search", store.spark) as progress, configured(store.spark, _SMALL_SPLITS):
        run = _Run(store, settings)
        key, strong = run.searcher.plan_key(run.plan), run.plan.strong if isfinite(run.plan.strong) else None
        # More pairs are strong in a store that has shrunk, and the rounds have not kept them.
        if state.key != key or (strong is not None and state.strong is not None and strong > state.strong):
            state.key, state.reached, state.rounds, before = key, {}, [], None
        only_midis_came = (
            before and before[0][1] == inputs[0][1] and store.manifest.hash_midi.only_grew_since(before[0][0])
        )
        kept = store.keepable_parts("candidates") if only_midis_came else []
        state.inputs, state.strong, earlier = None, strong, len(state.rounds)
        rounds = run.rounds(state.reached)
        run.done = progress.counter(sum(run.midi_count(groups) * run.recording_count(at) for at, groups in rounds))
        for after, groups in rounds:
            state.rounds.append(store.write_piece(run.search(run.midi_blocks(groups), after)))
            state.reached |= dict.fromkeys(groups, max(run.batch_sizes))
            store.save()
        if earlier and not kept:
            _merge(run, state)
        new = store.read_pieces(state.rounds[earlier:] if kept else state.rounds, schemas.CANDIDATES)
        store.publish("candidates", new, kept)
        state.rewritten = state.rewritten if kept else state.version + 1
        close_search(store, run.searcher, run.plan, run.usual_plan(), progress.elapsed_s)
    return state.counts | {"searched": run.searched, "changed": True}


def _asked(inputs: list[Any]) -> list[Any]:
    """The settings among a search's inputs that decide its result."""
    return [{name: value for name, value in inputs[1].items() if name not in _OF_THE_WORK_ONLY}, *inputs[2:]]


class _Run:
    """Making one brings the kept blocks up to date."""

    def __init__(self, store: SparkStore, settings: Settings) -> None:
        self.store, self.settings, self.searched = store, settings.search, 0
        self.done: Accumulator | None = None
        self.searcher, state = store.hasher.searcher(self.settings), store.manifest.search
        self.group_sizes, self.batch_sizes = _group_sizes(store), batch_sizes(store, "audio")
        if not self.group_sizes or not self.batch_sizes:
            raise InputError(f"{store.path}: needs at least one usable MIDI file and one usable recording")
        if state.chance_key != chance_key(self.searcher):
            state.chance_key, store.manifest.hash_midi.blocks = chance_key(self.searcher), []
        self.shared = store.spark.sparkContext.broadcast(self.searcher)
        self.recordings = update_blocks(store, "audio", self.batch_sizes, self.shared, set(state.reached.values()))
        self.midis = update_blocks(store, "midi", batch_sizes(store, "midi"), self.shared)
        self.plan = self.searcher.plan(self.recording_count(0), self.windows(0))

    def midi_count(self, groups: Sequence[str]) -> int:
        return sum(self.group_sizes[group] for group in groups)

    def recording_count(self, after: int) -> int:
        return sum(kept.files for kept in self._beyond(after))

    def windows(self, after: int) -> int:
        return sum(kept.windows for kept in self._beyond(after))

    def _beyond(self, after: int) -> list[KeptBlocks]:
        return [kept for kept in self.recordings if kept.last > after]

    def midis_per_round(self, after: int) -> int:
        pairs = self.settings.pairs_per_checkpoint * cores(self.store.spark) / search_stage.pair_cost(self.plan)
        return ceil(pairs / self.windows(after))

    def rounds(self, reached: dict[str, int]) -> list[tuple[int, list[str]]]:
        """Each as the last batch of recordings to leave out, and groups of MIDI files."""
        rounds: list[tuple[int, list[str]]] = []
        room = 0
        for after, group in sorted((reached.get(group, 0), group) for group in self.group_sizes):
            if self.windows(after):
                if not rounds or rounds[-1][0] != after or room <= 0:
                    rounds.append((after, []))
                    room = self.midis_per_round(after)
                rounds[-1][1].append(group)
                room -= self.group_sizes[group]
        return rounds

    def midi_blocks(self, groups: Sequence[str]) -> Blocks:
        batches, count = {int(group.partition("/")[0]) for group in groups}, self.midi_count(groups)
        kept = [one for one in self.midis if any(map(one.holds, batches))]
        frame = read_blocks(self.store, kept)
        if count < sum(one.files for one in kept):
            frame = frame.where(F.array_contains(F.split(F.lit(",".join(groups)), ","), F.col("group")))
        return Blocks(frame, count)

    def search(self, midis: Blocks, after: int) -> DataFrame:
        self.searched += midis.size * self.recording_count(after)
        recordings = Blocks(read_blocks(self.store, self._beyond(after)), self.windows(after), is_stored=True)
        found = search_stage.search_tiles(midis, recordings, self.shared, self.plan, self.done)
        return search_stage.keep_best(found, self.plan)

    def usual_plan(self) -> SearchPlan:
        return self.store.hasher.searcher().plan(self.recording_count(0), self.windows(0))


def _group_sizes(store: SparkStore) -> dict[str, int]:
    midis = store.arrow("midis", ["batch", "midi_id"])
    batch, digit = midis["batch"].cast(pa.string()), pc.utf8_slice_codeunits(midis["midi_id"], 0, 1)
    groups = pc.binary_join_element_wise(batch, digit.cast(pa.string()), "/")
    return {pair["values"]: pair["counts"] for pair in pc.value_counts(groups).to_pylist()}


def _merge(run: _Run, state: SearchState) -> None:
    """Fold the rounds into one. A MIDI file that has lost a candidate is searched again, to find the next in line."""
    store = run.store
    midis, recordings = store.table("midis"), store.table("recordings")
    pairs = store.read_pieces(state.rounds, schemas.PAIR).join(midis, "midi_id", "semi").distinct()
    best = search_stage.keep_best(pairs, run.plan)
    while True:
        state.rounds = [store.write_piece(best)]
        store.save()
        best = store.read_pieces(state.rounds, schemas.CANDIDATES)
        bereft = best.join(recordings, "audio_id", "anti").select("midi_id").distinct()
        bereft = bereft.orderBy("midi_id").limit(min(run.midis_per_round(0), 1 << 20))
        if not (count := bereft.count()):
            return
        again = Blocks(search_stage.midi_blocks(midis.join(bereft, "midi_id"), count, run.shared), count)
        best = best.join(bereft, "midi_id", "anti").unionByName(run.search(again, 0))
