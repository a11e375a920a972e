"""What a larger store would do with the real pairs: what its search loses, and what it would accept.

Each listed pair is searched alone at that store's cut-offs, and must be near enough to be looked at whatever its rank.
One that is lost so is still found if the re-rank would try it for another listed file's sake.

The projection then weighs the pairs as `match` does, in a job the size of the Lakh data set's and with as many right
pairs as that published. Each file's rivals are those that it has among the strangers and the recordings here. The
store's level of chance is the share of the strangers' close rivals that the search of a million would look at.
"""

import numpy as np
import pandas as pd
from real_data import KEYS, MILLION, as_verdicts, durations_of, share
from real_stores import RealStore

from midimatch_spark.reranking import standing
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.stages import ranking

LAKH_MIDIS, LAKH_TRACKS, LAKH_PAIRS = 176_581, 31_034, 116_189  # all files, and the tracks and pairs that it matched
CLOSE = 1e-4


def alone(store: RealStore, plan: SearchPlan) -> pd.DataFrame:
    """The verdicts of the listed pairs that a plan finds."""
    plan = plan._replace(verify_first=0, precheck_after=0)
    each = [
        store.matching.pairs({midi: store.midis[midi]}, store.read, {audio: store.recordings[audio]}, plan)
        for midi, audio in store.labels.listed[KEYS].to_numpy()
    ]
    return pd.concat([one for one in each if len(one)], ignore_index=True)


def plan_of(store: RealStore, among: int) -> SearchPlan:
    return store.matching.plan(list(store.recordings.values()), among)


def report_losses(store: RealStore) -> None:
    """Of the pairs that the judge accepts alone when it is shown them, print how many never get that verdict."""
    shown = alone(store, SearchPlan(1))
    for among in (10_000, MILLION):
        size = among * store.size // len(store.recordings)
        sure = shown[store.matching.accepted_alone(shown, size)][KEYS]
        found = alone(store, plan_of(store, among))
        tried = store.matching.with_kin_tried(found, store.midis, store.read, store.recordings)
        steps = sure.merge(found, how="left", on=KEYS).verified
        print(
            f"among {among:,}: {steps.isna().sum()} dropped by the cascade, {steps.eq(False).sum()} too far to verify"
        )
        by_search, at_last = (~(sure.merge(one, how="left", on=KEYS).log_odds > 0) for one in (found, tried))
        print(
            f"lost among {among:,}: {share(by_search)} by the search, {share(at_last)} after trying files of one song"
        )


def accepted_among_a_million(store: RealStore) -> np.ndarray:
    """Say of each listed pair whether it would be accepted."""
    matching = store.matching
    plan = plan_of(store, MILLION)
    right = matching.with_kin_tried(alone(store, plan), store.midis, store.read, store.recordings)
    others = pd.concat([store.pairs, store.strangers_pairs])
    wrong = others[store.labels.is_wrong(others)]
    pairs = pd.concat([right[store.labels.is_right(right)], wrong[wrong.log_odds < 0]])
    verdicts = ranking.with_a_say(as_verdicts(pairs))
    kinships = matching.kinships(pairs, store.read)
    laid_out = ranking.as_pairs(verdicts, kinships, durations_of(store.recordings), matching.acceptance)

    midis = len(store.midis) + len(store.strangers)
    rivals = standing.Rivals(laid_out, standing.confidences(laid_out, midis, store.size), midis, store.size)
    close = wrong[wrong.p_value <= CLOSE]
    looked_at = plan.is_worth_verifying(close.hash_distance, np.inf, close.audio_count).sum()
    level = standing.store_level((looked_at + 2) / (midis * store.size * CLOSE + 2), MILLION)
    evidence = standing.own_evidence(laid_out) - level - rivals.level_of_files()
    size = MILLION * store.size / len(store.recordings)
    versions = (LAKH_PAIRS / LAKH_TRACKS - 1) / LAKH_MIDIS
    chances = standing.chances(laid_out, evidence, LAKH_TRACKS / LAKH_MIDIS / size, versions)

    found = verdicts.select(["midi_id", "audio_id"]).rename_columns(KEYS).to_pandas().assign(chance=chances)
    chance = store.labels.listed.merge(found, how="left", on=KEYS).chance.fillna(0).to_numpy()
    # If the chances are true, a right pair of chance c comes with (1 - c) / c wrong ones.
    surest = np.sort(chance[chance >= 0.5])[::-1]
    wrong_so_far = np.cumsum((1 - surest) / surest)
    kept = surest[wrong_so_far / np.cumsum(1 / surest) <= matching.acceptance.max_q_value]
    return chance >= kept.min()
