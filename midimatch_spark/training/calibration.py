"""Fit the judge's log odds on trials, and the tails of its wrong pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from midimatch_spark.reranking import evidence, spectrum, structure
from midimatch_spark.reranking.odds import AMONG, NO_PATH, USUAL_TRACK, Form, Medium, Odds
from midimatch_spark.reranking.readings import TERMS, Scope
from midimatch_spark.training.corpus import Group
from midimatch_spark.training.tails import ENOUGH_WRONG, fit_tail, follow_tail, is_measured_far, likelihood_bound
from midimatch_spark.training.trials import Trial, Trials

# A right pair with a weaker hash has no wrong ones beside it among the nearest, and would teach that weak is good.
_FURTHEST = -1.5
_POOR_RIGHT = 0.06  # a MIDI file may lack the passage
_MISNAMED_WRONG = 3e-4  # a song may go by two titles
_SHARED = 1.0  # the pull towards the start of what two forms share
_OWN = 6.0  # and of what is a form's own
_FEW_PAIRS = 100  # with fewer right pairs than this, a prior pulls harder:
_FROM_FEW = 20.0
# Wrong pairs among plain renders count this many times. They are few here, and in a piano collection they are all.
_OF_ONE_SOUND = 8
_DIRECTIONS = np.concatenate([evidence.DIRECTIONS, structure.DIRECTIONS, spectrum.DIRECTIONS])
# A clip has none of these.
_OF_A_SONG = np.isin(TERMS, ("own_place", "sure_departures", "brevity", "longest", "in_step", "covered", "nearness"))
# Transcriptions are so seldom at another tempo that the fit would ask far more of one than its owner expects.
_MOST_FOR_TEMPO = 4.0
_OTHER_TEMPO = TERMS.index("other_tempo")
_OF_CLEAN_SOUND = np.array([name.startswith(("clarity", "cleanness", "thin")) for name in TERMS])
_OF_RENDERS = np.char.startswith(TERMS, "thin")  # of a soloist, whom hardly any real pair has
_SIMILARITY = TERMS.index("similarity")
_NOT_BY_CHANCE = 1e-9  # a p-value that one run in 500 would meet among two million wrong pairs
_RENDERS_TO_REFIT = 100  # rendered trials

UNCALIBRATED = Odds(
    np.tile(NO_PATH * (np.array(TERMS) == "constant"), (len(Form), 1)),
    np.tile(likelihood_bound(), (len(Medium), len(Scope), 1, 1)),
    np.array([-1.0, -15.0]),
)


class Sample(NamedTuple):
    """Readings by `TERMS`, with each one's place among the forms that are fitted, and whether its pair is right."""

    values: np.ndarray
    forms: np.ndarray
    right: np.ndarray


def calibrate(found: Trials, prior: Odds | None = None) -> Odds:
    """Fit all of the odds. A `prior` draws the coefficients towards its own, and gives the tails that data lack."""
    found = _without_misnamed(found, prior) if prior else found
    trials = [one for one in found.trials if not one.right or one.place.hash_distance < _FURTHEST]
    trials += [one for one in trials if one.query.kind == "exact" and not one.right] * (_OF_ONE_SOUND - 1)
    coefficients = np.zeros((len(Form), len(TERMS))) if prior is None else prior.coefficients.copy()
    of_records = [one for one in trials if one.target.group.is_real]
    has_renders = len(trials) - len(of_records) >= _RENDERS_TO_REFIT
    for scopes in ((Scope.CLIP, Scope.EXCERPT), (Scope.WHOLE, Scope.SONG)):
        forms = [Form.of(medium, scopes[0]) for medium in Medium]
        start = coefficients[forms] if prior else None
        refits = has_renders and Scope.CLIP in scopes  # all renders are clips
        if start is not None and sum(one.right for one in of_records) >= _FEW_PAIRS:
            # Renders would have the judge trust what only a synthesizer keeps, so they settle only their own terms.
            start = _fit_forms(of_records, found, scopes, start)
            coefficients[forms] = _fit_forms(trials, found, scopes, start, _OF_RENDERS) if refits else start
        else:
            coefficients[forms] = _fit_forms(trials, found, scopes, start)
    coefficients[:, _OTHER_TEMPO] = coefficients[:, _OTHER_TEMPO].clip(-_MOST_FOR_TEMPO)
    odds = (prior or UNCALIBRATED)._replace(coefficients=coefficients)
    odds = odds._replace(tails=_tails(found, odds, has_prior=prior is not None))
    return odds._replace(unverified=_by_distance(found.trials, odds))


def _without_misnamed(found: Trials, prior: Odds) -> Trials:
    """Leave out all trials between two songs if one of them is far too strong for chance: they are one song."""
    wrong = [one for one in found.trials if not one.right and one.query.song != one.target.song]
    misnamed = {(one.query.song, one.target.song) for one in wrong if one.score(prior).p_value < _NOT_BY_CHANCE}
    return found._replace(trials=[one for one in found.trials if (one.query.song, one.target.song) not in misnamed])


def _fit_forms(
    trials: list[Trial],
    found: Trials,
    scopes: Sequence[Scope],
    prior: np.ndarray | None,
    only: np.ndarray | None = None,
) -> np.ndarray:
    """The coefficients of either medium for some scopes. Audio has clips of its own, so it needs no excerpts.

    If `only` marks some terms, the others stay as in the prior.
    """
    readings = [
        (one, reading.terms)
        for one in trials
        for scope, reading in one.readings.items()
        if scope in scopes and (scope, one.target.group.medium) != (Scope.EXCERPT, Medium.AUDIO)
        if scope is not Scope.SONG or reading is not one.readings.get(Scope.WHOLE)
    ]
    media = np.array([one.target.group.medium for one, _ in readings], int)
    right = np.array([one.right for one, _ in readings], bool)
    sample = Sample(np.array([terms for _, terms in readings]).reshape(-1, len(TERMS)), media, right)

    # The trials have their own ratio of right pairs to wrong ones, and the log odds are for another.
    groups = {one.target.group for one, _ in readings}
    searched = [
        sum(n for (group, _), n in found.searched.items() if group in groups and group.medium == m) for m in Medium
    ]
    rights = np.bincount(
        [one.target.group.medium for one in found.trials if one.right and one.target.group in groups],
        minlength=len(Medium),
    )
    offsets = np.log(AMONG * (rights + 1) / (np.array(searched) + 1))

    fixed = np.tile(_OF_A_SONG & (Scope.CLIP in scopes), (len(Medium), 1))
    if only is not None:
        fixed[Medium.AUDIO] = ~only
        fixed[Medium.ANALYSIS] = True
    if Scope.CLIP in scopes:
        offsets[Medium.ANALYSIS] -= np.log(USUAL_TRACK / evidence.CLIP)  # each wrong track had so many tries
    fitted = fit_log_odds(sample, offsets, prior, _DIRECTIONS, fixed)
    renders = sum(not one.target.group.is_real for one, _ in readings)
    if prior is None or only is not None or renders >= _RENDERS_TO_REFIT:
        return fitted
    # Anything is more similar to clean sound or to a soloist, and real records alone would unlearn by how much. So what
    # the prior takes off for that keeps its proportion to the similarity.
    prior = prior.copy()
    prior[Medium.AUDIO, _OF_CLEAN_SOUND] *= fitted[Medium.AUDIO, _SIMILARITY] / max(
        prior[Medium.AUDIO, _SIMILARITY], 1.0
    )
    fixed[Medium.AUDIO] |= _OF_CLEAN_SOUND
    return fit_log_odds(sample, offsets, prior, _DIRECTIONS, fixed)


def fit_log_odds(
    sample: Sample,
    offsets: np.ndarray,
    prior: np.ndarray | None = None,
    directions: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
) -> np.ndarray:
    """Fit a logistic regression for each of some forms, each near the others. Gives forms by coefficients.

    `offsets` has each form's log odds in the sample, less those that are wanted. `directions` has the sign that each
    coefficient but the constant's must have, or 0. The coefficients that are `fixed` stay as in the prior, or at 0.
    """
    values, forms, right = sample
    start = np.zeros((len(offsets), values.shape[1])) if prior is None else prior
    if not len(values):
        return start
    mean = values.mean(axis=0)
    spread = values.std(axis=0) + 1e-3
    mean[-1] = 0
    spread[-1] = 1
    scaled = (values - mean) / spread
    of_form = np.eye(len(start))[forms]
    base = np.einsum("ij,ij->i", values, start[forms]) + offsets[forms]
    cautious = prior is not None and np.count_nonzero(right) < _FEW_PAIRS
    pulled = np.append(np.ones(len(mean) - 1), cautious)
    shared_pull = _FROM_FEW if cautious else _SHARED

    def cost(flat: np.ndarray, floors: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(start.shape)
        chance = expit(base + np.einsum("ij,ij->i", scaled, change[forms])).clip(1e-12, 1 - 1e-12)
        likelihood = np.where(right, chance, 1 - chance) + floors
        shared = change.mean(axis=0)
        slope = np.where(right, -1, 1) * chance * (1 - chance) / likelihood
        pull = pulled * (_OWN * (change - shared) + shared_pull * shared / len(start))
        return -np.log(likelihood).sum() + np.vdot(pull, change) / 2, ((of_form.T * slope) @ scaled + pull).ravel()

    lowest = np.full(start.shape, -np.inf)
    highest = np.full(start.shape, np.inf)
    if directions is not None:
        at_zero = -(start * spread)[:, :-1]
        lowest[:, :-1] = np.where(directions > 0, at_zero, -np.inf)
        highest[:, :-1] = np.where(directions < 0, at_zero, np.inf)
    if fixed is not None:
        lowest[fixed] = highest[fixed] = 0
    flat = np.zeros(start.size)
    bounds = Bounds(lowest.ravel(), highest.ravel())
    for floors in (np.zeros(len(right)), np.where(right, _POOR_RIGHT, _MISNAMED_WRONG)):  # the first fit is convex
        flat = minimize(cost, flat, (floors,), jac=True, method="L-BFGS-B", bounds=bounds).x
    change = flat.reshape(start.shape) / spread
    tried = np.isin(np.arange(len(start)), forms)
    change[:, -1] -= change @ mean
    change[~tried] = change[tried].mean(axis=0) if prior is None else 0
    return start + change


class _WrongPairs(NamedTuple):
    """How many wrong pairs were `searched`, and those of them that were `verified`."""

    searched: int
    verified: list[Trial]


def _wrong_pairs(found: Trials, medium: Medium, is_long: bool, has_prior: bool) -> _WrongPairs:
    """Renders and altered files stand in for real pairs only where there is nothing better."""
    real = Group(medium, is_long, is_real=True)
    groups = (real, real._replace(is_real=False))
    wrong = [one for one in found.trials if not one.right and one.target.group in groups]
    if has_prior or found.searched[real, True] >= ENOUGH_WRONG:
        return _WrongPairs(found.searched[real, True], [one for one in wrong if one.is_real])
    return _WrongPairs(sum(count for (group, _), count in found.searched.items() if group in groups), wrong)


def _tails(found: Trials, odds: Odds, *, has_prior: bool) -> np.ndarray:
    """A tail whose wrong pairs are too few to show its far end takes that from one that was measured further."""
    tails = odds.tails.copy()
    guides = dict[Scope, np.ndarray]()
    pools = {
        (medium, is_long): _wrong_pairs(found, medium, is_long, has_prior)
        for medium in Medium
        for is_long in (False, True)
    }
    for (medium, is_long), (count, wrong) in sorted(pools.items(), key=lambda item: -item[1].searched):
        if count < ENOUGH_WRONG:
            break
        for scope in (Scope.WHOLE, Scope.SONG, Scope.EXCERPT) if is_long else (Scope.CLIP,):
            log_odds = np.array([_log_odds(one, scope, odds) for one in wrong])
            guide = guides.get(scope, tails[medium, scope] if has_prior else next(iter(guides.values()), None))
            if guide is None or is_measured_far(count):
                tails[medium, scope] = guides[scope] = fit_tail(log_odds, count)
            else:
                tails[medium, scope] = follow_tail(log_odds, count, guide)
    if pools[Medium.ANALYSIS, False].searched < ENOUGH_WRONG <= pools[Medium.ANALYSIS, True].searched:
        # Few analyses are short. One is like one of the places that a whole track's excerpt is chosen from.
        tails[Medium.ANALYSIS, Scope.CLIP] = tails[Medium.ANALYSIS, Scope.EXCERPT]
        tails[Medium.ANALYSIS, Scope.CLIP, 1, 1:] -= np.log(USUAL_TRACK / evidence.CLIP)
    return tails


def _log_odds(trial: Trial, scope: Scope, odds: Odds) -> float:
    """A pair with no stretch as long as a song counts with its whole recording, which errs on the safe side."""
    reading = trial.readings.get(scope) or (trial.readings.get(Scope.WHOLE) if scope is Scope.SONG else None)
    return odds.log_odds(trial.target.group.medium, scope, reading) if reading else NO_PATH


def _by_distance(trials: Sequence[Trial], odds: Odds) -> np.ndarray:
    """The line that says what the judge typically makes of a wrong pair at some hash distance."""
    wrong = [one for one in trials if not one.right and one.is_real and one.readings]
    if len(wrong) < _FEW_PAIRS:
        return odds.unverified
    slope, constant = np.polyfit(
        [one.place.hash_distance for one in wrong], [one.score(odds).log_odds for one in wrong], 1
    )
    return np.array([min(slope, -0.1), constant])
