"""The chance that each pair is right in its store, and the share of the list that is wrong down to it.

A pair's own evidence is a likelihood ratio. Three things about the store turn that into a chance:

- How many of its pairs are right, and how many of those are excerpts. Where few are, a pair needs more.
- *Rivals*: wrong pairs that do well. A twelve-bar blues has many, and so has every file of a narrow collection.
- The leader of its stretch, if it is a follower. See `claims`.

Each of these depends on the chances, so all are worked out in turn until they settle.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.reranking.claims import NO_LEADER
from midimatch_spark.reranking.odds import AMONG

_FITTED = fitted("standing")
RIVAL = _FITTED.rival  # a pair with a higher p-value has no say
_ROUNDS = 20
_LONGEST_EXCERPT_S = 45
_FEW_PAIRS = 10  # right ones, from which a store shows how many are excerpts
_FEW_MIDIS = 100  # a smaller store is taken to have no more versions of a song than one of so many files
_COUNTED = 20  # wrong pairs, for each right one, from which a store's level of chance is measured


class Pairs(NamedTuple):
    """The pairs of a store that have a say, as one array for each field.

    `midi` and `recording` number their files. The match runs from `start_s` to `end_s` of the recording, and has `room`
    for so many songs. `leader` is as `claims.leaders_of` gives it, and `kinship` is the log odds that a follower is its
    leader's song.
    """

    midi: np.ndarray
    recording: np.ndarray
    room: np.ndarray
    is_clip: np.ndarray
    start_s: np.ndarray
    end_s: np.ndarray
    log_odds: np.ndarray
    p_value: np.ndarray
    leader: np.ndarray
    kinship: np.ndarray

    @property
    def is_excerpt(self) -> np.ndarray:
        """Whether the recording is no clip, and not much more than a clip of it fits."""
        return ~self.is_clip & (self.end_s - self.start_s <= _LONGEST_EXCERPT_S)


def confidences(pairs: Pairs, midis: int, size: int) -> np.ndarray:
    """Give each pair's chance of being right, among so many MIDI files and recordings of this `Acceptance.size_of`."""
    follows = pairs.leader != NO_LEADER
    chance = expit(own_evidence(pairs) - np.log(midis * size + AMONG))
    for _ in range(_ROUNDS):
        leaders = chance[~follows].sum()
        rivals = Rivals(pairs, chance, midis, size)
        # The store's level is measured as far out in the tail as enough wrong pairs reach.
        of_store = store_level(rivals.over_predicted(min(_COUNTED * (leaders + 10) / (midis * size), RIVAL)), size)
        # One right pair is allowed for beforehand, and a tiny store is judged as a part of a usual one.
        right = (leaders + 1) / (midis * size + AMONG)
        versions = (chance[follows].sum() + 1) / (leaders + 2) / (midis + _FEW_MIDIS)
        excerpts = (chance[pairs.is_excerpt].sum() + _FEW_PAIRS * _FITTED.excerpts) / (chance.sum() + _FEW_PAIRS)
        evidence = own_evidence(pairs) + pairs.is_excerpt * np.log(excerpts / _FITTED.excerpts)
        chance = chances(pairs, evidence - of_store - rivals.level_of_files(), right, versions)
    return chance


def own_evidence(pairs: Pairs) -> np.ndarray:
    """Give the log of each pair's likelihood ratio, if chance is as the hasher's reference predicts."""
    by_p_value = _FITTED.by_p_value - np.log(pairs.p_value + 1e-300) + _FITTED.of_a_clip[1] * pairs.is_clip
    by_log_odds = np.polyval(_FITTED.by_log_odds, pairs.log_odds) + _FITTED.of_a_clip[0] * pairs.is_clip
    return np.minimum(by_log_odds, by_p_value)


def chances(pairs: Pairs, evidence: np.ndarray, right: float, versions: float) -> np.ndarray:
    """Weigh log likelihood ratios, where a share `right` of all pairs are right leaders.

    `versions` is the share of the MIDI files that are another version of any one leader's song.
    """
    log_odds = evidence + np.log(right)
    alone = expit(log_odds)
    kinship = _FITTED.kinship * pairs.kinship.clip(*_FITTED.kinship_range)
    as_a_version = kinship + _FITTED.own_evidence * evidence + _FITTED.constant + np.log(versions)
    if_leader_is_right = expit(np.logaddexp(as_a_version, log_odds + _FITTED.quotation))
    if_leader_is_wrong = alone * (1 - _is_kin(pairs))
    leader = alone[pairs.leader]
    return np.where(pairs.leader == NO_LEADER, alone, leader * if_leader_is_right + (1 - leader) * if_leader_is_wrong)


def store_level(over_predicted: float, size: float) -> float:
    """Give the log of how much more easily a store's pairs come about by chance, from the count of its rivals."""
    if over_predicted > 1:
        return float(np.log(over_predicted))
    least = np.clip(_FITTED.fully_searched / size, _FITTED.sparsest, 1)
    return float(_FITTED.sparse_store * np.log(max(over_predicted, least)))


def _is_kin(pairs: Pairs) -> np.ndarray:
    return (pairs.leader != NO_LEADER) * expit(pairs.kinship + 1)


class Rivals:
    """Counts of wrong pairs, given each pair's `chance`. The versions of a leader's song are not its rivals.

    Each count starts from what the hasher's reference predicts, which stands where a store is too small to show more.
    """

    def __init__(self, pairs: Pairs, chance: np.ndarray, midis: int, size: int) -> None:
        self._pairs = pairs
        self._wrong = (1 - chance) * (1 - _is_kin(pairs))
        self._midis = midis
        self._size = size

    def over_predicted(self, p_value: float) -> float:
        """Divide the wrong pairs of the whole store that reach a p-value by the number that it predicts."""
        return (self._wrong[self._pairs.p_value <= p_value].sum() + 2) / (self._midis * self._size * p_value + 2)

    def level_of_files(self) -> np.ndarray:
        """Give the log of how much more easily each pair's two files match by chance than the store's others."""
        return (
            _FITTED.recording * self._of_recordings(RIVAL, 1.0)
            + _FITTED.close_recording * self._of_recordings(_FITTED.close_rival, 0.5)
            + _FITTED.midi * self._of_midis()
        )

    def _of_recordings(self, p_value: float, beforehand: float) -> np.ndarray:
        """Only those on the middle of a pair's stretch count: the rest of an album or a mix is other music."""
        pairs = self._pairs
        weights = self._wrong * (pairs.p_value <= p_value)
        origin_s = pairs.recording * (pairs.end_s.max() + 1)  # puts the recordings end to end
        middle_s = origin_s + (pairs.start_s + pairs.end_s) / 2
        begun, ended = (_sum_before(origin_s + edge_s, weights, middle_s) for edge_s in (pairs.start_s, pairs.end_s))
        usual = self._midis * pairs.room * p_value * self.over_predicted(p_value)
        return np.log(((begun - ended - weights).clip(0) + beforehand) / (usual + beforehand))

    def _of_midis(self) -> np.ndarray:
        """A file may have many right recordings, and nothing tells which are one song. So only weak pairs count."""
        pairs = self._pairs
        weights = self._wrong * (pairs.p_value <= RIVAL) * (pairs.log_odds < 0)
        others = (np.bincount(pairs.midi, weights)[pairs.midi] - weights).clip(0)
        return np.log((others + 1) / (self._size * RIVAL * self.over_predicted(RIVAL) + 1))


def _sum_before(times: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    order = np.argsort(times)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(times[order], limits)]


def q_values(confidence: np.ndarray) -> np.ndarray:
    """Give each pair the expected share of wrong pairs among those that are at least as sure.

    A long list of sure pairs would carry some that are likely wrong. So under a confidence of one half, the q-value
    is at least 1 less twice the confidence.
    """
    doubts = np.sort(1 - confidence)
    as_sure = np.searchsorted(doubts, 1 - confidence, side="right")
    return np.maximum(np.cumsum(doubts)[as_sure - 1] / as_sure, 1 - 2 * confidence)
