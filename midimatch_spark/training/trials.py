"""Search queries among recordings as a match would, and verify the right pairs and the nearest wrong ones.

The wrong ones are the nearest by hash among the recordings of other songs, so they share a key and a chord loop.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.reranking.odds import Medium, Odds, Score
from midimatch_spark.reranking.readings import Reading, Scope
from midimatch_spark.reranking.stretch_judge import StretchJudge
from midimatch_spark.reranking.verification import MidiSide, RecordingSide
from midimatch_spark.searching.index import Place
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.training.corpus import Group, Query, Target
from midimatch_spark.training.loop import counting
from midimatch_spark.training.songs import related_songs

_NEAREST = 20  # wrong recordings of each group that are kept of a query's search
# How many of those are verified for each query, on average. The nearest of all queries' are taken.
_VERIFIED = {(Medium.AUDIO, False): 5.0, (Medium.AUDIO, True): 1.0, (Medium.ANALYSIS, True): 3.0}
_AS_FOUND = ("real", "stranger")  # the kinds of query that are whole files, unchanged


class Trial(NamedTuple):
    """One pair. It has no `readings` until it has been verified."""

    query: Query
    target: Target
    right: bool
    place: Place
    readings: dict[Scope, Reading] = {}  # noqa: RUF012

    @property
    def is_real(self) -> bool:
        """Whether it is a pair such as users have: a real recording, and a MIDI file as it was found."""
        return self.target.group.is_real and self.query.kind in _AS_FOUND

    def score(self, odds: Odds) -> Score:
        """Weigh its readings."""
        return odds.score(
            self.target.group.medium, self.readings, self.place.audio_count, len(self.query.hashed.hashes)
        )


class Trials(NamedTuple):
    """`searched` counts all the wrong pairs that the nearest were chosen from, by their group and `Trial.is_real`."""

    trials: list[Trial]
    searched: Counter[tuple[Group, bool]]


def search_trials(searcher: Searcher, queries: Sequence[Query], targets: Sequence[Target]) -> Trials:
    """Search each query among its own recordings, its rivals, and the `targets` of other songs."""
    pools = defaultdict(list)
    for target in targets:
        pools[target.group].append(target)
    indexes = {group: searcher.index([one.hashed for one in pool]) for group, pool in pools.items()}
    songs = [query.song for query in queries]
    found = Trials([], Counter())
    plan = searcher.plan()._replace(strong=-np.inf, lone_windows=False)  # their scale is the clips'
    related = {group: related_songs(songs, [target.song for target in pool]) for group, pool in pools.items()}
    for number, query in enumerate(counting(queries, "Searching")):
        chance = searcher.chance(query.hashed)
        for group, pool in pools.items():
            is_related = related[group][number]
            places = (
                indexes[group].nearest(query.hashed, chance, plan._replace(top_k=_NEAREST + is_related.sum())).places()
            )
            found.trials.extend(
                [Trial(query, pool[n], False, at) for n, at in places.items() if not is_related[n]][:_NEAREST]
            )
            found.searched[group, group.is_real and query.kind in _AS_FOUND] += int((~is_related).sum())
        for right, own in ((True, query.own), (False, query.rivals)):
            if own:
                places = searcher.index([one.hashed for one in own]).nearest(query.hashed, chance, plan).places()
                found.trials.extend(Trial(query, own[n], right, place) for n, place in places.items())
    return found


def verify_trials(judge: StretchJudge, found: Trials, *, rendered: float = 2.0) -> Trials:
    """Verify the right pairs, the rivals, and the nearest wrong pairs: `rendered` for each query, among renders."""
    chosen = list[Trial]()
    wrong = defaultdict[tuple[Group, bool, bool], list[Trial]](list)
    for one in found.trials:
        is_given = one.right or any(one.target is rival for rival in one.query.rivals)
        (chosen if is_given else wrong[one.target.group, one.is_real, one.query.kind == "drums"]).append(one)
    for (group, *_), trials in wrong.items():
        each = _VERIFIED.get((group.medium, group.is_long), 1.0) if group.is_real else rendered
        trials.sort(key=lambda one: one.place.hash_distance)
        chosen += trials[: round(each * len({id(one.query) for one in trials}))]

    by_query = defaultdict(list)
    verified = []
    for one in chosen:
        by_query[id(one.query)].append(one)
    for trials in counting(list(by_query.values()), "Judging pairs"):
        midi = MidiSide(judge.hasher, trials[0].query.notes, trials[0].query.hashed.embedding)
        for one in trials:
            recorded = RecordingSide(judge.hasher, one.target.hashed.features, one.target.hashed.embedding)
            verified.append(one._replace(readings=judge.examine(midi, recorded, one.place).readings))
    return found._replace(trials=verified)
