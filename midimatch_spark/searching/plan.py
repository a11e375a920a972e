"""How hard to look, in a store of a given size.

A small store can afford a look at every pair. In a large one a weak pair could neither come first nor be accepted, so
the cut-offs are stricter. Within one `Tier`, whether a pair passes still depends on that pair alone.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

METHOD = 3  # raise it when a search would find other pairs, so that stores are searched again
MOST_CANDIDATES = 2000  # for one MIDI file, however many are strong
TRACK_SHARE = 0.04


class Tier(NamedTuple):
    """The cut-offs for stores from `windows` up.

    Those down to `keep` are in a hasher's file, and the first three are cosines between its descriptors. The
    others hold for every hasher, and `SearchTuning` fills them in.
    """

    windows: int = 0
    track: float = -1.0  # between whole files, which `TRACK_SHARE` of wrong pairs reach
    window: float = -1.0  # between a window of a long recording and a section: that window enters
    clip: float = -1.0  # the same for a clip, which has only one chance
    promising: float = -3.25  # the z-score of one window from which a long recording is followed
    keep: float = 1.0  # the share of unrelated windows that the coarse hashes let through
    spread: float = 1.0  # the standard deviation of the cosines of wrong whole files
    alike: float = 0.0  # so many of those send a long recording to the prefilter
    clip_margin: float = 0.0  # and a clip may miss its cut-off by so many
    verified: float = math.inf  # how many wrong long recordings the judge should see, for each MIDI file
    glance_bar: float = 0.0  # the share of near wrong pairs that a candidate must beat in the precheck, to be verified
    looks: Sequence[float] = (-math.inf,) * 5  # the score that passes each look of the prefilter

    @property
    def drops_pairs(self) -> bool:
        """Whether a pair that misses the cut-offs is left out. Otherwise the nearest are always listed."""
        return self.track > -1


class SearchPlan(NamedTuple):
    """What one search looks for: every *strong* pair, and the `top_k` nearest of the rest.

    A pair is strong up to the distance `strong`. The methods take numbers and numpy arrays alike.
    """

    top_k: int
    keep: float = 1.0  # 1 for an exhaustive search
    tier: Tier = Tier()
    strong: float = -math.inf
    # The judge verifies clips and long recordings up to these distances, and so many of the nearest in any case.
    verify_clips: float = math.inf
    verify_long: float = math.inf
    verify_first: int = 0
    longest_clip: float = math.inf  # hashes
    # Candidates beyond this distance and this rank must first pass the tier's `glance_bar`.
    precheck_from: float = math.inf
    precheck_after: int = 0
    lone_windows: bool = True  # whether a long recording may be as near as its best window is by itself

    def is_strong(self, distance: Any) -> Any:
        """Say whether a pair is a candidate beside the `top_k`."""
        return distance <= self.strong

    def is_worth_verifying(self, distance: Any, rank: Any, audio_count: Any) -> Any:
        """Say whether a candidate could be accepted or come first. `audio_count` is its recording's hashes."""
        near_clip = (audio_count <= self.longest_clip) & (distance <= self.verify_clips)
        return near_clip | (distance <= self.verify_long) | (rank <= self.verify_first)

    def needs_precheck(self, distance: Any, rank: Any) -> Any:
        """Say whether a candidate that is worth verifying is yet so likely wrong that a precheck should come first."""
        return (distance > self.precheck_from) & (rank > self.precheck_after)

    def how_many(self, distances: np.ndarray) -> int:
        """Count the candidates among one MIDI file's pairs. They are the nearest so many."""
        strong = int(np.count_nonzero(self.is_strong(distances)))
        return min(self.top_k + min(strong, MOST_CANDIDATES), len(distances))
