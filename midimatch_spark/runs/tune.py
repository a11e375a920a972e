"""Search the published aligners' parameters. The driver chooses each trial, and tasks align its pairs."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.engines.engine import Dealt, Engine, Rows
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile, research_module
from midimatch_spark.media.midi import read_midi
from midimatch_spark.published import tuning
from midimatch_spark.settings import ALIGN_PRESETS, AlignSettings
from midimatch_spark.stages.narrow import in_turn
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row
from midimatch_spark.training.songs import song_rng

_PAIRS = "easy boolean, pair binary"  # pickled by one task for another, and never kept beyond the command
_OUTCOME = "outcome array<double>"


class Tuned(NamedTuple):
    """The best trial's `[align]` settings, and mean errors on the easy pairs. `normalisations` is a table's rows."""

    parameters: dict[str, Any]
    error_s: float
    gold_standard_error_s: float
    normalisations: list[dict[str, Any]]


def tune(
    engine: Engine,
    files: Mapping[str, Any],
    soundfont: str,
    *,
    trials: int,
    seed: int,
    on_trial: Callable[[int, float], None],
) -> Tuned | None:
    """Minimise the mean error on easy pairs, rendered from MIDI files by their ids. Gives None if none is usable.

    `on_trial` is told each trial's number, from 1, and its error in s.
    """
    rows = schemas.as_table(({"id": key, "midi": data} for key, data in files.items()), "id string, midi binary")
    rendered = engine.map(partial(_render, seed, soundfont), _PAIRS, in_turn(rows, engine.task_count(len(rows))))
    with engine.kept(rendered) as pairs:  # every trial reads them
        if not len(engine.collect(pairs, "easy boolean")):
            return None
        return _search(partial(_outcomes, engine, pairs), trials, seed, on_trial)


def _search(
    outcomes: Callable[..., np.ndarray], trials: int, seed: int, on_trial: Callable[[int, float], None]
) -> Tuned:
    optuna = research_module("optuna")

    def mean_error_s(trial: Any) -> float:
        error_s = float(outcomes(trial, easy_only=True)[:, 0].mean())
        on_trial(trial.number + 1, error_s)
        return error_s

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(tuning.parameters(ALIGN_PRESETS["gold-standard"]))  # so the result is never worse than that
    study.optimize(mean_error_s, n_trials=trials)
    normalisations = tuning.compare_normalisations(outcomes(study.best_trial, easy_only=False))
    return Tuned({"method": "dtw"} | study.best_params, study.best_value, study.trials[0].value, normalisations)


def _outcomes(engine: Engine, pairs: Rows, trial: Any, *, easy_only: bool) -> np.ndarray:
    rows = engine.map(partial(_align, tuning.suggest(trial), easy_only), _OUTCOME, Dealt(pairs, _PAIRS))
    return np.array(sorted(engine.collect(rows, _OUTCOME)["outcome"].to_pylist()))


def _render(seed: int, soundfont: str, files: Share) -> Iterator[Row]:
    for file in files:
        with suppress(UnusableFile):
            pairs = tuning.tuning_pairs(read_midi(file["midi"]), song_rng(file["id"], seed), soundfont)
            yield from ({"easy": pair.easy, "pair": pickle.dumps(pair)} for pair in pairs)


def _align(settings: AlignSettings, easy_only: bool, pairs: Share) -> Iterator[Row]:
    for row in pairs:
        if row["easy"] or not easy_only:
            yield {"outcome": list(tuning.outcome(settings, pickle.loads(row["pair"])))}
