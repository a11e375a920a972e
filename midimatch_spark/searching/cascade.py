"""The default hasher's search over one block of recordings. Each step is dearer than the last, and sees fewer pairs.

1. `screening`: descriptors choose the windows that are worth a look. A small store lets all of them through.
2. `bounds`: three DTWs, from cheap to exact, score those windows.
3. `prefilter`: a long recording that is alike as a whole gets five cheap looks.
4. `following`: one that passes those, or has one promising window, is followed through all of its windows.
   If the others do not support that window, it counts by itself.

A score depends on the pair and on the plan's tier, and on nothing else in the store.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np

from midimatch_spark.hashing.space import CLIP_WINDOWS, Hashed, HashSpace, Level
from midimatch_spark.searching.bounds import ROUNDING, BoundedSearch
from midimatch_spark.searching.following import follow
from midimatch_spark.searching.index import Nearest, runs
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.searching.prefilter import worth_following
from midimatch_spark.searching.screening import Screen, Screened
from midimatch_spark.searching.steps import Query, StripedIndex
from midimatch_spark.searching.tuning import SearchTuning, distance_of_share
from midimatch_spark.settings import SearchSettings

_STRONG = 5  # a pair is strong if a MIDI file can expect no more wrong ones than this to come as near
_VERIFIED_CLIPS = 40  # one window says less than a whole track does, and costs the judge a fifth as much
_VERIFIED_FIRST = 2
_SEED_STRIDE = 3  # windows
_WITHOUT_PRECHECK = 0.3  # wrong pairs, for each MIDI file, that come so near that they are verified without a precheck


class CascadeIndex(StripedIndex):
    """A block of recordings, ready for the cascade."""

    @classmethod
    def plan(cls, space: HashSpace, settings: SearchSettings, recordings: int, windows: int) -> SearchPlan:
        tuning = SearchTuning.of(space.tuning)
        tier = [tier for tier in tuning.tiers if tier.windows <= windows][-1]
        is_exhaustive = settings.exhaustive or windows < (settings.cascade_from or 0)
        keep = 1.0 if is_exhaustive else settings.cascade_keep or tier.keep
        # Rounded, so that a file more or less seldom changes which candidates there are.
        among = 1 << max(recordings - 1, 0).bit_length()
        plan = SearchPlan(int(settings.top_k), keep, tier, longest_clip=CLIP_WINDOWS * space.window)
        if settings.looks_deeper:
            # Only a pair with a promising window is sure to be scored, whatever else is in its block.
            promising = tuning.distances(np.full(2, tier.promising), np.array([False, True])).min()
            plan = plan._replace(strong=min(distance_of_share(_STRONG / among), float(promising)))
        if keep >= 1:
            return plan
        clips, long = (distance_of_share(wrong / among) for wrong in (_VERIFIED_CLIPS, tier.verified))
        plan = plan._replace(
            precheck_from=distance_of_share(_WITHOUT_PRECHECK / among),
            precheck_after=0 if tier.drops_pairs else _VERIFIED_FIRST,
        )
        return plan._replace(verify_clips=clips, verify_long=long, verify_first=_VERIFIED_FIRST)

    def search(self, midis: Sequence[Hashed], chances: Sequence[np.ndarray], plan: SearchPlan) -> Iterator[Nearest]:
        screened: Iterator[Screened] = repeat(Screened(np.arange(len(self.owner)), np.zeros(0, int), np.zeros(0)))
        if plan.keep < 1 and self._screen and all(len(midi.descriptors) for midi in midis):
            screened = self._screen.screen([midi.descriptors for midi in midis], plan.tier)
        for midi, chance in zip(midis, chances, strict=True):
            if plan.keep >= 1:
                yield self._best(self._exhaustively(midi, chance, plan), plan)
            else:
                yield self._best(self._cascade(midi, chance, next(screened), plan), plan)

    def nearest(self, midi: Hashed, chance: np.ndarray, plan: SearchPlan) -> Nearest:
        return next(self.search([midi], [chance], plan))

    @cached_property
    def _tuning(self) -> SearchTuning:
        return SearchTuning.of(self.space.tuning)

    @cached_property
    def _screen(self) -> Screen | None:
        """None if a recording has no descriptors. Every window then enters the cascade."""
        descriptors = [recording.descriptors for recording in self.recordings]
        return Screen(descriptors) if all(map(len, descriptors)) else None

    def _cascade(self, midi: Hashed, chance: np.ndarray, screened: Screened, plan: SearchPlan) -> Nearest:
        """Score the recordings that could be candidates."""
        if not len(screened.windows) and not len(screened.alike):
            return self.found(screened.windows, np.zeros(0), screened.windows, screened.windows)
        bounded = BoundedSearch(self, Query(midi, self.space), chance, plan.keep, self._tuning.bounds)
        alike = worth_following(self, bounded.query, chance, screened, plan.tier)
        # A recording is followed around its best window, so a long one needs some to choose from.
        seeds, _ = runs(self.first_window[alike] + 1, (self.window_counts[alike] + 1) // _SEED_STRIDE, _SEED_STRIDE)
        bounded.enter(np.union1d(screened.windows, seeds))
        bounded.settle(plan.tier.promising)
        owner = self.owner[bounded.window]
        promising = bounded.bound <= plan.tier.promising
        to_follow = np.zeros(len(self.counts), bool)
        to_follow[owner[promising]] = to_follow[alike] = True
        to_follow &= self.window_counts > 1

        chosen = np.flatnonzero(to_follow[owner])
        seed = chosen[self.best_of(bounded.window[chosen], bounded.bound[chosen], len(chosen))]
        seed_key = np.where(promising[seed], bounded.key[seed], -1)
        found = [follow(self, bounded.query, chance, bounded.window[seed], seed_key, self._tuning.support)]
        if plan.lone_windows:
            lone = seed[promising[seed]]
            found.append(self._alone(bounded.window[lone], bounded.bound[lone], bounded.key[lone], bounded.end[lone]))

        # Clips and long recordings go on apart, because their scores are not on one scale yet.
        is_long = self.window_counts[owner] > 1
        if plan.tier.drops_pairs:
            bounded.keep_only(np.flatnonzero(promising & ~is_long))
            return Nearest.joined([*found, bounded.nearest(len(bounded.window))])
        kinds = [(False, ~is_long), (True, is_long & ~to_follow[owner])]
        for kind, rest in kinds if 2 * np.count_nonzero(self.window_counts > 1) < len(self.counts) else kinds[::-1]:
            if rest.any():  # the commoner kind goes first, and leaves the other few places to win
                furthest = self._tuning.scores(self._furthest(Nearest.joined(found), plan), np.array(kind))
                count = plan.top_k + int((promising & rest).sum())
                found.append(bounded.of(np.flatnonzero(rest)).nearest(count, float(furthest)))
        return Nearest.joined(found)

    def _furthest(self, scored: Nearest, plan: SearchPlan) -> np.ndarray:
        """Give a distance beyond which no recording can be a candidate beside these."""
        distances = self._best(scored, plan).columns["hash_distance"]
        is_full = np.count_nonzero(~plan.is_strong(distances)) >= plan.top_k
        return distances[-1] + ROUNDING if is_full else np.array(np.inf)

    def _exhaustively(self, midi: Hashed, chance: np.ndarray, plan: SearchPlan) -> Nearest:
        """Score every window in every key, and follow every long recording."""
        query = Query(midi, self.space)
        window = np.arange(len(self.owner))
        cost, key, end = query.in_every_key(self.targets, window)
        z_scores = self.z_scores(cost, chance, Level.FINE, window)
        best = self.best_of(window, z_scores, len(self.counts))
        is_long = self.window_counts[self.owner[best]] > 1
        clips = best[~is_long]
        seed = best[is_long]
        found = [self.found(clips, z_scores[clips], self.space.semitones[key[clips]], end[clips])]
        found.append(follow(self, query, chance, seed, key[seed], self._tuning.support))
        if plan.lone_windows:
            found.append(self._alone(seed, z_scores[seed], key[seed], end[seed]))
        return Nearest.joined(found)

    def _alone(self, window: np.ndarray, z_scores: np.ndarray, key: np.ndarray, midi_end: np.ndarray) -> Nearest:
        """Score some long recordings by one window of each."""
        scores = self._tuning.lone_scores(z_scores, self.window_counts[self.owner[window]])
        return self.found(window, scores, self.space.semitones[key], midi_end)

    def _best(self, scored: Nearest, plan: SearchPlan) -> Nearest:
        """Put the scores on one scale, and keep each recording's best as far as the plan wants it."""
        distance = self._tuning.distances(scored.columns["hash_distance"], self.window_counts[scored.recording] > 1)
        order = np.lexsort((scored.recording, distance))
        order = order[np.sort(np.unique(scored.recording[order], return_index=True)[1])]
        scaled = Nearest(scored.recording, scored.columns | {"hash_distance": distance})
        return scaled.take(order[: plan.how_many(distance[order])])
