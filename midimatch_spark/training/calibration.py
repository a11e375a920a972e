"""Fit the judge's log odds on trials, and the tail of its wrong pairs."""

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from midimatch_spark.reranking.evidence import DIRECTIONS, Evidence
from midimatch_spark.reranking.odds import AMONG, HOPELESS, NO_OUTLINE, Form, Odds, Step, terms
from midimatch_spark.training.trials import Trial, Trials

# A right pair with a weaker hash has no wrong ones beside it among the nearest, and would teach that weak is good.
_FURTHEST = -1.5
_POOR_RIGHT, _MISNAMED_WRONG = 0.02, 3e-4  # a MIDI file may lack the passage, and a song may go by two titles
# The pull towards 0 of what all forms share, and of what is a form's own; and the pull towards a prior.
_SHARED, _OWN, _PRIOR = 1.0, 2.0, 20.0
# Wrong pairs among plain renders count this many times. They are few here, and in a piano collection they are all.
_OF_ONE_SOUND = 8
_TAIL_SHARES = np.array([3e-3, 1e-3, 3e-4, 1e-4])  # of the wrong pairs searched: where the tail is simply counted
_FEWEST_BEYOND = 80  # pairs beyond the last of those, from which the projection's slope is known to about 11%
_UNTRUSTED = 5  # the strongest wrong pairs, among which are covers and quotations under other titles
_ENOUGH_WRONG = 30_000  # real wrong pairs of one form, for a tail of its own


def calibrate(found: Trials, prior: Odds | None = None) -> Odds:
    """A `prior` draws the coefficients towards its own, and gives the tails that there are too few pairs for."""
    trials = [one for one in found.trials if not one.right or one.place.hash_distance < _FURTHEST]
    searched = np.array([sum(found.searched[form, real] for real in (False, True)) for form in Form])
    rights = np.bincount([one.target.form for one in found.trials if one.right], minlength=len(Form))
    # The trials have their own ratio of right pairs to wrong ones, and the log odds are for another.
    offsets, coefficients = np.log(AMONG * (rights + 1) / (searched + 1)), dict[Step, np.ndarray]()
    outlined = [one for one in trials if one.evidence]
    outlined += [one for one in outlined if one.query.kind == "exact" and not one.right] * (_OF_ONE_SOUND - 1)
    for step, chosen, width in ((Step.HASHES, trials, 2), (Step.OUTLINE, outlined, len(Evidence._fields) + 1)):
        values = np.array([terms(one.place.hash_distance, one.evidence if step else None) for one in chosen])
        forms, right = np.array([one.target.form for one in chosen], int), np.array([one.right for one in chosen], bool)
        coefficients[step] = fit_log_odds(
            values.reshape(-1, width),
            forms,
            right,
            offsets,
            prior and prior.coefficients[step],
            DIRECTIONS if step else None,
        )

    return Odds(coefficients, _tails(trials, found, Odds(coefficients, np.zeros(0)), prior))


def _tails(trials: list[Trial], found: Trials, odds: Odds, prior: Odds | None) -> np.ndarray:
    """A form whose wrong pairs are too few to show the far tail takes its shape from one that was measured further."""
    tails, guide = np.array([_likelihood_bound()] * len(Form)) if prior is None else prior.tails.copy(), None
    # Renders and altered files stand in for real pairs only where there is nothing better.
    real_only = {form: found.searched[form, True] >= _ENOUGH_WRONG or prior is not None for form in Form}
    counts = {form: found.searched[form, True] + (not real_only[form]) * found.searched[form, False] for form in Form}
    for form in sorted(Form, key=counts.__getitem__, reverse=True):
        if counts[form] < _ENOUGH_WRONG:
            break
        wrong = [one for one in trials if not one.right and one.target.form is form]
        log_odds = np.array([_final(one, odds) for one in wrong if one.is_real or not real_only[form]])
        guide = guide if prior is None else prior.tails[form]
        if guide is None or counts[form] * _TAIL_SHARES[-1] >= _FEWEST_BEYOND:
            guide = tails[form] = fit_tail(log_odds, counts[form])
        else:
            tails[form] = follow_tail(log_odds, counts[form], guide)
    return tails


def fit_log_odds(
    values: np.ndarray,
    forms: np.ndarray,
    right: np.ndarray,
    offsets: np.ndarray,
    prior: np.ndarray | None = None,
    directions: np.ndarray | None = None,
) -> np.ndarray:
    """Logistic regression on trials by `terms`. Returns forms by coefficients, each form's near all the others'.

    `offsets` has each form's log odds in the trials, less those that are wanted. `directions` has the sign that each
    coefficient but the constant's must have, or 0.
    """
    start = np.zeros((len(Form), values.shape[1])) if prior is None else prior
    if not len(values):
        return start
    mean, spread = values.mean(axis=0), values.std(axis=0) + 1e-3
    mean[-1], spread[-1] = 0, 1
    scaled, of_form = (values - mean) / spread, np.eye(len(Form))[forms]
    base = np.einsum("ij,ij->i", values, start[forms]) + offsets[forms]
    # With no prior, the constants are free.
    pulled = np.append(np.ones(len(mean) - 1), 0 if prior is None else 1)

    def cost(flat: np.ndarray, floors: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(start.shape)
        chance = expit(base + np.einsum("ij,ij->i", scaled, change[forms])).clip(1e-12, 1 - 1e-12)
        likelihood, shared = np.where(right, chance, 1 - chance) + floors, change.mean(axis=0)
        slope = np.where(right, -1, 1) * chance * (1 - chance) / likelihood
        pull = pulled * (_OWN * (change - shared) + (_SHARED if prior is None else _PRIOR) * shared / len(Form))
        return -np.log(likelihood).sum() + np.vdot(pull, change) / 2, ((of_form.T * slope) @ scaled + pull).ravel()

    lowest, highest = np.full(start.shape, -np.inf), np.full(start.shape, np.inf)
    if directions is not None:
        at_zero = -(start * spread)[:, :-1]
        lowest[:, :-1], highest[:, :-1] = (
            np.where(directions > 0, at_zero, -np.inf),
            np.where(directions < 0, at_zero, np.inf),
        )
    flat, bounds = np.zeros(start.size), Bounds(lowest.ravel(), highest.ravel())
    for floors in (np.zeros(len(right)), np.where(right, _POOR_RIGHT, _MISNAMED_WRONG)):  # the first fit is convex
        flat = minimize(cost, flat, (floors,), jac=True, method="L-BFGS-B", bounds=bounds).x
    change, tried = flat.reshape(start.shape) / spread, np.isin(list(Form), forms)
    change[:, -1] -= change @ mean
    change[~tried] = change[tried].mean(axis=0) if prior is None else 0
    return start + change


def fit_tail(log_odds: np.ndarray, searched: int) -> np.ndarray:
    """A row of `Odds.tails`, from the strongest of `searched` wrong pairs.

    The last stretch is the exponential that fits all pairs beyond the last counted knot.
    """
    ranked = np.sort(log_odds)[::-1]
    ranks = np.minimum(
        np.maximum(_TAIL_SHARES * searched, _FEWEST_BEYOND + 20 * np.arange(len(_TAIL_SHARES))[::-1]), len(ranked)
    )
    ranks = ranks.astype(int)
    knots = ranked[ranks - 1] + 1e-3 * np.arange(len(ranks))
    # The likeliest mean excess, when of the strongest it is known only that they reach the next one.
    scale = np.minimum(ranked[: ranks[-1]], ranked[_UNTRUSTED]).sum() - ranks[-1] * knots[-1]
    scale = max(scale / (ranks[-1] - _UNTRUSTED), 0.1)
    logs = np.log(ranks / searched)
    furthest = knots[-1] + scale * np.log(ranks[-1])  # where one pair is expected
    return np.array([[knots[0] + logs[0], *knots, furthest], [0, *logs, -np.log(searched)]])


def follow_tail(log_odds: np.ndarray, searched: int, guide: np.ndarray) -> np.ndarray:
    """A row of `Odds.tails` that is counted as far as the pairs allow, and from there runs parallel to `guide`."""
    ranked, (knots, logs) = np.sort(log_odds)[::-1], guide.copy()
    ranks = np.minimum(np.rint(np.exp(logs) * searched).astype(int), len(ranked))
    for n in range(1, len(knots) - 1):
        if n == 1 or ranks[n] >= _FEWEST_BEYOND:
            knots[n:] += max(ranked[ranks[n] - 1], knots[n - 1] + 1e-3 if n > 1 else -np.inf) - knots[n]
    knots[0] = knots[1] + logs[1]
    return np.array([knots, logs])


def _likelihood_bound() -> np.ndarray:
    """A tail that holds if the log odds are true: under 1 in r wrong pairs reach a likelihood ratio of r."""
    logs = -3.0 * np.arange(len(_TAIL_SHARES) + 2)
    return np.array([-logs - np.log(AMONG), logs])


def _final(trial: Trial, odds: Odds) -> float:
    """The log odds, as the judge would leave them."""
    if trial.place.hash_distance > HOPELESS[trial.target.form]:
        return odds.log_odds(Step.HASHES, trial.target.form, terms(trial.place.hash_distance))
    if not trial.evidence:
        return NO_OUTLINE
    return odds.log_odds(Step.OUTLINE, trial.target.form, terms(trial.place.hash_distance, trial.evidence))
