"""From evidence to log odds, and from log odds to the share of wrong pairs that do as well.

The judge looks at a pair in two steps. Each has a logistic regression for each `Form` of recording. A pair that the
first finds hopeless keeps that step's log odds.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.evidence import CLIP, Evidence

AMONG = 3000  # the log odds are for a pair drawn from this many recordings, of which one is right
NO_OUTLINE = -30.0  # the log odds of a pair that has not one second in common


class Form(IntEnum):
    """Chance behaves differently in each."""

    CLIP = 0
    WHOLE = 1
    ANALYSIS = 2

    @classmethod
    def of(cls, hashes: int, *, has_sound: bool) -> "Form":
        return cls.ANALYSIS if not has_sound else cls.CLIP if hashes <= CLIP_WINDOWS * CLIP else cls.WHOLE


class Step(IntEnum):
    HASHES = 0
    OUTLINE = 1


# A pair with a higher hash distance gets no outline. Of the right pairs in training that could be accepted, about
# one in 500 had, most of them lone melodies.
HOPELESS = {Form.CLIP: -1.5, Form.WHOLE: -0.6, Form.ANALYSIS: -1.2}


def terms(hash_distance: float, evidence: Evidence | None = None) -> np.ndarray:
    """What the log odds are linear in: the `evidence` if there is any, or else the distance; and then a constant."""
    return np.array([*(evidence or [max(hash_distance, -8)]), 1.0])


class Odds(NamedTuple):
    """`coefficients` has, for each step, forms by `terms`.

    `tails` is forms by 2 by knots: rising log odds, and the log of the share of wrong pairs that reach each.
    """

    coefficients: dict[Step, np.ndarray]
    tails: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Odds":
        arrays = weights.under("odds.")
        if not {"tails", *(step.name.lower() for step in Step)} <= set(arrays):
            raise UnusableFile("its confidence was never calibrated. Let `midimatch train` run to its end.")
        return cls({step: arrays[step.name.lower()] for step in Step}, arrays["tails"])

    def arrays(self) -> dict[str, np.ndarray]:
        """For a weights file."""
        steps = {f"odds.{step.name.lower()}": values for step, values in self.coefficients.items()}
        return steps | {"odds.tails": self.tails}

    def log_odds(self, step: Step, form: Form, values: np.ndarray) -> float:
        """From that step's `terms`."""
        return float(values @ self.coefficients[step][form])

    def p_value(self, form: Form, log_odds: float) -> float:
        """Past the last knot, which is as far as was measured, the last slope goes on."""
        knots, logs = self.tails[form]
        beyond = max(log_odds - knots[-1], 0) * (logs[-1] - logs[-2]) / (knots[-1] - knots[-2])
        return float(np.exp(np.interp(log_odds, knots, logs) + beyond))
