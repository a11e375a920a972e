"""The chance that each pair is right in its store, and the share of the list that is wrong down to it.

A pair's own evidence is a likelihood ratio. Three things about the store turn that into a chance:

- How many of its pairs are right. Where few are, a pair needs more.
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
_COUNTED = 20  # wrong pairs, for each right one, from which a store's level of chance is measured


class Pairs(NamedTuple):
    """The pairs of a store that have a say, as one array for each field.

    `midi` and `recording` number their files. `room` is the songs that the recording could hold. `leader` is as
    `claims.leaders_of` gives it, and `kinship` is the log odds that a follower is its leader's song.
    """

    midi: np.ndarray
    recording: np.ndarray
    room: np.ndarray
    log_odds: np.ndarray
    p_value: np.ndarray
    leader: np.ndarray
    kinship: np.ndarray


def confidences(pairs: Pairs, midis: int, size: int) -> np.ndarray:
    """Give each pair's chance of being right, among so many MIDI files and recordings of this `Acceptance.size_of`."""
    own = np.minimum(np.polyval(_FITTED.by_log_odds, pairs.log_odds), _FITTED.by_p_value - np.log(pairs.p_value + 1e-300))
    follows = pairs.leader != NO_LEADER
    is_kin = follows * expit(pairs.kinship + 1)
    chance = expit(own - np.log(midis * size + AMONG))
    for _ in range(_ROUNDS):
        right = chance[~follows].sum()
        evidence = own - _level_of_chance(pairs, (1 - chance) * (1 - is_kin), right, midis, size)
        # One right pair is allowed for beforehand, and a tiny store is judged as a part of a usual one.
        alone = evidence + np.log((right + 1) / (midis * size + AMONG))
        versions = (chance[follows].sum() + 1) / (right + 2) / (midis + 100)
        as_kin = _FITTED.kinship * pairs.kinship.clip(*_FITTED.kinship_range) + _FITTED.own_evidence * evidence
        beside = expit(np.logaddexp(as_kin + _FITTED.constant + np.log(versions), alone + _FITTED.quotation))
        chance = expit(alone)
        leader = chance[pairs.leader]
        chance = np.where(follows, leader * beside + (1 - leader) * (1 - is_kin) * chance, chance)
    return chance


def _level_of_chance(pairs: Pairs, wrong: np.ndarray, right: float, midis: int, size: int) -> np.ndarray:
    """The log of how many times more easily than predicted each pair comes about by chance.

    `wrong` is how far each pair counts as a rival. The predictions are from the hasher's own reference, and they stand
    where a store is too small to show otherwise.
    """

    def over_predicted(p_value: float) -> float:
        return (wrong[pairs.p_value <= p_value].sum() + 2) / (midis * size * p_value + 2)

    def over_usual(file: np.ndarray, counted: np.ndarray, usual: np.ndarray | float, beforehand: float) -> np.ndarray:
        weights = wrong * counted
        others = (np.bincount(file, weights)[file] - weights).clip(0)
        return np.log((others + beforehand) / (usual + beforehand))

    # The store's level is measured as far out in the tail as enough wrong pairs reach.
    of_store = np.log(over_predicted(min(_COUNTED * (right + 10) / (midis * size), RIVAL)))
    level = of_store if of_store > 0 else _FITTED.sparse_store * of_store
    for weight, p_value, beforehand in (
        (_FITTED.recording, RIVAL, 1),
        (_FITTED.close_recording, _FITTED.close_rival, 0.5),
    ):
        usual = midis * pairs.room * p_value * over_predicted(p_value)
        level = level + weight * over_usual(pairs.recording, pairs.p_value <= p_value, usual, beforehand)
    # A MIDI file may have many right recordings, and nothing tells which are one song. So only weak pairs count.
    is_weak = (pairs.p_value <= RIVAL) & (pairs.log_odds < 0)
    return level + _FITTED.midi * over_usual(pairs.midi, is_weak, size * RIVAL * over_predicted(RIVAL), 1)


def q_values(confidence: np.ndarray) -> np.ndarray:
    """Give each pair the expected share of wrong pairs among those that are at least as sure.

    A long list of sure pairs would carry some that are likely wrong. So under a confidence of one half, the q-value
    is at least 1 less twice the confidence.
    """
    doubts = np.sort(1 - confidence)
    as_sure = np.searchsorted(doubts, 1 - confidence, side="right")
    return np.maximum(np.cumsum(doubts)[as_sure - 1] / as_sure, 1 - 2 * confidence)
