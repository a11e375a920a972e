"""Set the search's cut-offs and its scale of distances from what wrong pairs do."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from midimatch_spark.hashing.space import DESCRIPTOR_SIZE
from midimatch_spark.searching.bounds import BoundTuning
from midimatch_spark.searching.following import SupportTuning
from midimatch_spark.searching.plan import TRACK_SHARE, Tier
from midimatch_spark.searching.screening import WINDOW_VALUES, parts, whole_files
from midimatch_spark.searching.tuning import SearchTuning

# A tier's cut-offs for descriptors are given here as the shares of wrong pairs that pass. `with_cut_offs` measures
# the cosines that do so. A clip's descriptor says little, and its one window is cheap, so many clips pass.
TIER_SHARES = [
    Tier(0, track=1, window=1, clip=1, promising=-2.3, keep=0.0015),
    Tier(12_000, TRACK_SHARE, window=0.005, clip=0.3, promising=-3.25, keep=0.0015),
    Tier(250_000, TRACK_SHARE, window=0.001, clip=0.3, promising=-3.75, keep=0.0005),
]
_UNSCALED = [[-1.0, -1.0], [0.0, 0.0]]
UNTUNED = SearchTuning(
    BoundTuning(0.8, 2.1, 0.9, coded_power=1 / 3, handicap=0.5, melody_slope=0.15, melody_widening=25),
    SupportTuning(agreement=2.0, most_agreement=3.0, line=7.0, off_line=6.0),
    [tier._replace(track=-1.0, window=-1.0, clip=-1.0) for tier in TIER_SHARES],
    _UNSCALED,
    _UNSCALED,
)
_SCALE_SHARES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5)
_FEWEST_BEYOND = 20  # wrong pairs beyond a knot of a scale


def with_cut_offs(
    tuning: SearchTuning, midis: Sequence[np.ndarray], recordings: Sequence[np.ndarray], related: np.ndarray
) -> SearchTuning:
    """Set the tiers' cosines from the descriptors of some files. `related` marks the pairs that may be right."""
    is_long = np.array([len(rows) > 2 for rows in recordings])
    owner = np.repeat(np.arange(len(recordings)), [len(rows) - 1 for rows in recordings])

    def best_sections(values: int) -> np.ndarray:
        windows = parts(recordings, values)
        return np.array([(parts([midi], values) @ windows.T).max(axis=0) for midi in midis])[~related[:, owner]]

    by_window = best_sections(WINDOW_VALUES)
    by_clip = best_sections(DESCRIPTOR_SIZE)
    by_track = (whole_files(midis) @ whole_files(recordings).T)[~related & (is_long if is_long.any() else True)]

    def cut_off(cosines: np.ndarray, share: float) -> float:
        return -1.0 if share >= 1 else round(float(np.quantile(cosines, 1 - share)), 3)

    tiers = [
        shares._replace(
            track=cut_off(by_track, shares.track),
            window=cut_off(by_window, shares.window),
            clip=cut_off(by_clip, shares.clip),
        )
        for shares in TIER_SHARES
    ]
    return tuning._replace(tiers=tiers)


def fit_scale(scores: np.ndarray, searched: int) -> list[list[float]] | None:
    """Make a scale of `SearchTuning` from the lowest scores among `searched` wrong pairs. None if they are too few."""
    ranked = np.sort(scores)
    ranks = [rank for share in _SCALE_SHARES if _FEWEST_BEYOND <= (rank := int(share * searched)) <= len(ranked)]
    knots = sorted({round(float(ranked[rank - 1]), 3): rank for rank in ranks}.items())
    if len(knots) < 2:
        return None
    scale = [[score, round(NormalDist().inv_cdf(rank / searched), 3)] for score, rank in knots]
    return [*scale, [max(scale[-1][0] + 1, 0.0), 0.0]]
