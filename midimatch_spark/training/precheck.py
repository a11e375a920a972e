"""Fit the judge's precheck to the trials that it has verified."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from midimatch_spark.reranking.precheck import SHARES, TERMS, WINDOW_TERMS, Precheck, precheck_terms
from midimatch_spark.reranking.stretch_judge import StretchJudge
from midimatch_spark.reranking.verification import MidiSide, RecordingSide
from midimatch_spark.threads import one_thread
from midimatch_spark.training.calibration import Sample, fit_log_odds
from midimatch_spark.training.loop import counting
from midimatch_spark.training.trials import Trial

_NEAREST = -4.6  # a pair with a nearer hash is verified in nearly any store, and would teach only what is easy
_WORTH_VERIFYING = -4.0  # log odds from which a right pair usually comes first
_FEWEST_RIGHT = 60
_FEWEST_WRONG = 1000


@one_thread()
def fit_precheck(judge: StretchJudge, trials: Sequence[Trial]) -> Precheck | None:
    """Learn to tell the weak right pairs from the real wrong ones. Gives None if there are too few of either."""
    chosen = [
        one
        for one in trials
        if one.place.hash_distance > _NEAREST
        and (one.score(judge.odds).log_odds > _WORTH_VERIFYING if one.right else one.is_real)
    ]
    seen: dict[int, list[tuple[np.ndarray, bool]]] = {len(WINDOW_TERMS): [], len(TERMS): []}
    for query, group in groupby(counting(chosen, "Prechecking pairs"), lambda one: one.query):
        midi = MidiSide(judge.hasher, query.notes, query.hashed.embedding)
        for one in group:
            recorded = RecordingSide(judge.hasher, one.target.hashed.features, one.target.hashed.embedding)
            if (terms := precheck_terms(midi, recorded, one.place)) is not None:
                seen[len(terms)].append((terms, one.right))

    precheck = Precheck(np.zeros((len(seen), len(TERMS))), np.zeros((len(seen), len(SHARES))))
    for row, (count, pairs) in enumerate(seen.items()):
        values = np.array([terms for terms, _ in pairs])
        right = np.array([right for _, right in pairs], bool)
        if right.sum() < _FEWEST_RIGHT or (~right).sum() < _FEWEST_WRONG:
            return None
        sample = Sample(values[:, ::-1], np.zeros(len(right), int), right)  # which has the constant last
        precheck.coefficients[row, :count] = fit_log_odds(sample, np.zeros(1))[0, ::-1]
        precheck.knots[row] = np.quantile(values[~right] @ precheck.coefficients[row, :count], SHARES)
    return precheck
