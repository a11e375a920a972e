"""From the readings of a pair to its log odds, and to the share of wrong pairs that do as well.

Each `Form` has a logistic regression on the terms of a reading. Each medium and scope has a measured *tail*: how many
wrong pairs reach any log odds. A long recording has several scopes, and many places at which a part of it could have
matched by chance. Its p-value pays for the scopes, and for the places in one song's length. The e-value pays for the
rest, by counting the whole store in such lengths.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.acceptance import room_for_songs
from midimatch_spark.reranking.evidence import CLIP
from midimatch_spark.reranking.readings import TERMS, Reading, Scope

AMONG = 3000  # the log odds are for a pair drawn from this many recordings, of which one is right
NO_PATH = -30.0  # the log odds of a pair that has not one second in common
RULED_OUT = -6.0  # the most log odds of drums alone, of a solo with other notes, and of a pair that was not verified
USUAL_TRACK = 1250  # hashes. The tails of a part of a recording are stated for one of this length.
SONG_S = USUAL_TRACK * HASH_S
_FITTED = fitted("odds")
_UNPITCHED = TERMS.index("unpitched")


class Medium(IntEnum):
    """What there is of a recording."""

    AUDIO = 0
    ANALYSIS = 1


class Form(IntEnum):
    """The kinds of reading that have a regression of their own, because chance behaves differently in each."""

    AUDIO_CLIP = 0
    AUDIO_SONG = 1
    ANALYSIS_CLIP = 2
    ANALYSIS_SONG = 3

    @classmethod
    def of(cls, medium: Medium, scope: Scope) -> "Form":
        """Choose the form of a reading."""
        return cls(2 * medium + (scope in (Scope.WHOLE, Scope.SONG)))


class Score(NamedTuple):
    """Of a pair. `by_scope` has the log odds of each reading."""

    log_odds: float
    p_value: float
    by_scope: dict[Scope, float]


class Odds(NamedTuple):
    """`coefficients` is forms by `TERMS`. `unverified` is the slope and the constant of log odds by hash distance.

    `tails` is media by scopes by 2 by knots: rising log odds, and the log of the share of wrong pairs that reach each.
    """

    coefficients: np.ndarray
    tails: np.ndarray
    unverified: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Odds":
        """Read it from a hasher's file. Raises `UnusableFile` if that has none."""
        arrays = weights.under("odds.")
        if set(arrays) != set(cls._fields) or arrays["coefficients"].shape != (len(Form), len(TERMS)):
            raise UnusableFile("its confidence was never calibrated. Let `midimatch train` run to its end.")
        return cls(**arrays)

    def save_in(self, weights: Weights) -> None:
        """Add it to a hasher's file."""
        weights.arrays.update({f"odds.{name}": array for name, array in self._asdict().items()})

    def log_odds(self, medium: Medium, scope: Scope, reading: Reading) -> float:
        """Weigh one reading, as if its stretch were all of the recording."""
        log_odds = float(reading.terms @ self.coefficients[Form.of(medium, scope)])
        return min(log_odds, RULED_OUT) if reading.terms[_UNPITCHED] > _FITTED.drums_alone else log_odds

    def score(self, medium: Medium, readings: dict[Scope, Reading], audio_frames: int, midi_frames: int) -> Score:
        """Weigh all the readings of a pair whose sides have so many frames."""
        by_scope = {}
        p_value = np.inf
        # Each scope gets a share of the chance of a wrong match. Most goes to the one that the lengths suggest.
        whole = _FITTED.whole_share if audio_frames <= 2 * midi_frames else _FITTED.whole_share_if_longer
        whole *= Scope.WHOLE in readings
        shares = {Scope.CLIP: 1.0, Scope.WHOLE: whole, Scope.SONG: (1 - whole) / 3, Scope.EXCERPT: (1 - whole) / 1.5}
        for scope, reading in readings.items():
            log_odds = self.log_odds(medium, scope, reading)
            places = audio_frames / USUAL_TRACK if scope in (Scope.SONG, Scope.EXCERPT) else 1.0
            p_value = min(p_value, tail_share(self.tails[medium, scope], log_odds) * places / shares[scope])
            by_scope[scope] = log_odds - _handicap(scope, audio_frames)
        p_value /= int(room_for_songs(audio_frames * HASH_S, SONG_S))
        return Score(max(by_scope.values(), default=NO_PATH), min(p_value, 1.0), by_scope)


def tail_share(tail: np.ndarray, log_odds: float) -> float:
    """Give the share of wrong pairs that reach some log odds. Past the last measured knot, the last slope goes on."""
    knots, logs = tail
    beyond = max(log_odds - knots[-1], 0) * (logs[-1] - logs[-2]) / (knots[-1] - knots[-2])
    return float(np.exp(np.interp(log_odds, knots, logs) + beyond))


def _handicap(scope: Scope, audio_frames: int) -> float:
    """The log odds that a reading loses because the rest of the recording is something else.

    It stops growing at the length of a song: an album has more places for chance, and as many more for a right song.
    """
    if scope is Scope.EXCERPT:
        return float(np.log(min(audio_frames, USUAL_TRACK) / CLIP))
    return _FITTED.song_handicap if scope is Scope.SONG else 0.0
