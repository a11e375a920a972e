import numpy as np
import pytest
from scipy.special import expit
from tables import rows

import midimatch_spark as mm
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import RerankSettings
from midimatch_spark.stages.ranking import Searched, ranked_matches, weighed
from midimatch_spark.stages.search import keep_best
from midimatch_spark.store import schemas


def test_tiles_are_merged_to_the_best_with_ties_by_id():
    found = [("m", "c", -1.0), ("n", "a", 2.0), ("m", "b", -1.0), ("m", "a", 0.5)]
    named = (dict(zip(("midi_id", "audio_id", "hash_distance"), pair, strict=True), audio_count=0) for pair in found)
    pairs = schemas.as_table(named, schemas.PAIR)
    for plan in (SearchPlan(2), SearchPlan(0, strong=-1.0)):
        best = [(row["midi_id"], row["audio_id"], row["rank"]) for row in keep_best(pairs, plan).to_pylist()]
        assert best == [("m", "b", 1), ("m", "c", 2), ("n", "a", 1)][: 2 + bool(plan.top_k)]


def claim(midi, audio, log_odds, span=(0, 30)):
    """With about the p-value of a clip."""
    own = {"log_odds": log_odds, "confidence": expit(log_odds), "p_value": 1e-4 * np.exp(-(log_odds + 4) / 1.5)}
    return {"midi_id": midi, "audio_id": audio, "audio_start_s": span[0], "audio_end_s": span[1]} | own


def matches(verdicts, midis, recordings, kinships=(), duration_s=30, **chosen):
    """The rows of a store of so many files, by pair."""
    ids = sorted({row["audio_id"] for row in verdicts})
    ids += [f"other {n}" for n in range(recordings - len(ids))]
    files = schemas.as_table(
        [{"audio_id": key, "duration_s": duration_s} for key in ids],
        "midi_id string, audio_id string, path string, duration_s double, track_id string",
    )
    known = schemas.as_table(
        [dict(zip(("first", "second", "log_odds"), one, strict=True)) for one in kinships], schemas.KINSHIP
    )
    rule = mm.load_hasher().acceptance(RerankSettings(**chosen))
    judged = schemas.as_table(verdicts, schemas.JUDGED)
    standings = weighed(judged, known, Searched(midis, files), rule)
    found = ranked_matches(judged, standings, (files, files), rule, recordings)
    return {(row["midi_id"], row["audio_id"]): row for row in found.to_pylist()}


def accepted(*arguments, **chosen):
    return "".join(midi for (midi, _), row in matches(*arguments, **chosen).items() if row["accepted"])


SURE = [claim(f"~{n}", f"~{n}", 25) for n in range(200)]


@pytest.mark.parametrize(
    ("chosen", "recordings", "expected"),
    [
        ({"max_e_value": 0.01}, 100, "ab"),
        ({"max_e_value": 0.01}, 100_000, "a"),
        ({"max_e_value": 2}, 100_000, "ab"),
        ({"threshold": 0.2, "max_e_value": 0}, 100_000, "abc"),
    ],
)
def test_a_threshold_or_an_e_value_goes_by_each_pair_alone(chosen, recordings, expected):
    given = [claim("a", "a", 12), claim("b", "b", 2), claim("c", "c", -1)]
    assert accepted(given, 100_000, recordings, **chosen) == expected


def test_a_fair_pair_needs_a_store_where_many_have_a_match_and_a_strong_one_does_not():
    fair = claim("a", "a", 3)
    assert accepted([fair], 3000, 800) == ""
    assert accepted([fair, *SURE], 300, 800).startswith("a")
    assert accepted([claim("a", "a", 16)], 3000, 800) == "a"


def test_a_long_sure_list_carries_no_pair_that_is_likely_wrong():
    found = matches([claim("a", "a", -3), *SURE], 300, 800)
    assert found["a", "a"]["confidence"] < 0.45
    assert all(row["accepted"] == (row["q_value"] <= 0.01) == (pair != ("a", "a")) for pair, row in found.items())
    assert accepted([claim("a", "a", -3), *SURE], 300, 800, max_q_value=1).startswith("a")


@pytest.mark.parametrize("side", ["midi", "audio"])
def test_a_file_that_many_other_songs_fit_needs_more(side):
    rivals = [claim(*(("a", f"r{n}") if side == "midi" else (f"r{n}", "a")), -3) for n in range(15)]
    found = matches([claim("a", "a", 0.5), claim("b", "b", 0.5), *rivals, *SURE], 300, 800)
    assert (found["a", "a"]["accepted"], found["b", "b"]["accepted"]) == (False, True)


def test_a_narrow_collection_needs_more():
    """Every file has as many rivals as the next."""
    given = [claim("a", "a", -1), *SURE[:69]]
    names = [row["midi_id"] for row in given]
    rivals = [claim(name, names[n - step], -6) for n, name in enumerate(names) for step in range(1, 15)]
    assert matches(given, 90, 70)["a", "a"]["accepted"]
    assert not matches([*given, *rivals], 90, 70)["a", "a"]["accepted"]


def test_half_a_minute_of_a_long_recording_needs_less_in_a_store_of_mixes():
    def chance(span):
        others = [claim(row["midi_id"], row["audio_id"], 25, span) for row in SURE]
        return matches([claim("a", "a", 0), *others], 300, 800, duration_s=200)["a", "a"]["confidence"]

    assert chance((0, 200)) < 0.1 < 0.7 < chance((0, 30))


def test_the_weak_pairs_of_a_mix_are_no_rivals_of_each_other():
    def chance(apart_s):
        weak = [claim(f"w{n}", "a", -2, (apart_s * n, apart_s * n + 30)) for n in range(1, 15)]
        return matches([claim("a", "a", -0.5), *weak], 30, 10, duration_s=450)["a", "a"]["confidence"]

    assert chance(30) > 3 * chance(0)


def test_one_stretch_is_one_song_but_for_its_versions_and_strong_quotations():
    given = [
        claim("a", "x", 40),
        claim("b", "x", 1),
        claim("c", "x", -3),
        claim("d", "x", 20),
        claim("e", "x", 1, (40, 70)),
    ]
    kinships = [("a", "b", -7), ("a", "c", 9), ("a", "d", -7)]
    assert accepted([*given, *SURE], 300, 800, kinships).startswith("acde~")


def test_a_match_says_where_it_lies(matched):
    [match] = [row for row in rows(matched, "matches") if row["accepted"] and row["midi_path"].endswith("4.mid")]
    spans = [match[name] for name in ("midi_start_s", "midi_end_s", "audio_start_s", "audio_end_s")]
    np.testing.assert_allclose(spans, [4 / 1.2, 34 / 1.2, 0, 30], atol=1.5)
    assert len(match["parts_heard"]) == 3
