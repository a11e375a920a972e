"""The constants of the search that were tuned to a hasher's weights, and so lie in its file."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.searching.bounds import BoundTuning
from midimatch_spark.searching.following import SupportTuning
from midimatch_spark.searching.plan import TRACK_SHARE, Tier

_SHARED = fitted("tiers")
_OF_A_HASHER = Tier._fields[: Tier._fields.index("spread")]
_WINDOWS_IN_A_SONG = 15  # a longer recording counts as several in the e-value, and pays there
_RAREST_ALONE = 1e-7  # of wrong pairs. That is strong in any store, and leaves a whole song room to be nearer.


class SearchTuning(NamedTuple):
    """`clip_scale` and `long_scale` each have rising scores, and the distance that each score stands for.

    Chance gives long recordings other scores than clips. On its scale, either's distance is the z-score of the share
    of wrong pairs that come as near: -3.1 for one in a thousand, and -4.75 for one in a million.
    """

    bounds: BoundTuning
    support: SupportTuning
    tiers: list[Tier]
    clip_scale: list[list[float]]
    long_scale: list[list[float]]

    @classmethod
    def of(cls, stated: dict[str, Any]) -> "SearchTuning":
        """Read what `as_json` gave."""
        bounds = BoundTuning(**stated["bounds"])
        support = SupportTuning(**stated["support"])
        spread = abs(stated["tiers"][-1]["track"]) / NormalDist().inv_cdf(1 - TRACK_SHARE)
        tiers = [
            Tier(
                **{name: tier[name] for name in _OF_A_HASHER},
                **{name: values[number] for name, values in vars(_SHARED).items()},
                spread=spread,
            )
            for number, tier in enumerate(stated["tiers"])
        ]
        return cls(bounds, support, tiers, stated["clip_scale"], stated["long_scale"])

    def as_json(self) -> dict[str, Any]:
        """Give it as plain values, for a weights file."""
        parts = {"bounds": self.bounds._asdict(), "support": self.support._asdict()}
        return self._asdict() | parts | {"tiers": [dict(zip(_OF_A_HASHER, tier)) for tier in self.tiers]}  # noqa: B905

    def distances(self, scores: np.ndarray, is_long: np.ndarray) -> np.ndarray:
        """Put scores on the common scale."""
        return np.round(np.where(is_long, _on_scale(scores, self.long_scale), _on_scale(scores, self.clip_scale)), 4)

    def lone_scores(self, z_scores: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Score one window of each of some long recordings by itself: as a clip that had so many `windows` to try.

        In a mix or in a medley, no other window supports the one that matches.
        """
        log_shares = log_ndtr(_on_scale(z_scores, self.clip_scale)) + np.log(np.minimum(windows, _WINDOWS_IN_A_SONG))
        return self.scores(ndtri_exp(log_shares.clip(np.log(_RAREST_ALONE), np.log(0.5))), np.ones(len(z_scores), bool))

    def scores(self, distances: np.ndarray, is_long: np.ndarray) -> np.ndarray:
        """Undo `distances`."""
        long, clip = ([knot[::-1] for knot in scale] for scale in (self.long_scale, self.clip_scale))
        return np.where(is_long, _on_scale(distances, long), _on_scale(distances, clip))


def distance_of_share(share: float) -> float:
    """Give the distance that this share of wrong pairs reaches. No share counts as more than a tenth."""
    return round(NormalDist().inv_cdf(min(share, 0.1)), 2)


def _on_scale(scores: np.ndarray, scale: list[list[float]]) -> np.ndarray:
    """Beyond either end, the nearest slope goes on."""
    known, distances = np.array(scale).T
    piece = np.searchsorted(known[1:-1], scores)
    return distances[piece] + (scores - known[piece]) * (np.diff(distances) / np.diff(known))[piece]
