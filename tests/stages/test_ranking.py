import numpy as np
import pytest
from tables import rows

import midimatch_spark as mm
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.settings import RerankSettings
from midimatch_spark.stages.rerank import ranked_matches
from midimatch_spark.stages.search import keep_best
from midimatch_spark.store import schemas


def test_tiles_are_merged_to_the_best_with_ties_by_id():
    found = [("m", "c", -1.0), ("n", "a", 2.0), ("m", "b", -1.0), ("m", "a", 0.5)]
    named = (dict(zip(("midi_id", "audio_id", "hash_distance"), pair, strict=True), audio_count=0) for pair in found)
    pairs = schemas.as_table(named, schemas.PAIR)
    for plan in (SearchPlan(2), SearchPlan(0, strong=-1.0)):
        best = [(row["midi_id"], row["audio_id"], row["rank"]) for row in keep_best(pairs, plan).to_pylist()]
        assert best == [("m", "b", 1), ("m", "c", 2), ("n", "a", 1)][: 2 + bool(plan.top_k)]


@pytest.mark.parametrize(
    ("chosen", "recordings", "expected"),
    [
        ({}, 100, "ab"),
        ({}, 1_000_000, "a"),
        ({"max_e_value": 2}, 1_000_000, "ab"),
        ({"threshold": 0.3}, 1_000_000, "abc"),
    ],
)
def test_a_larger_store_asks_more_of_a_pair_unless_a_threshold_is_set(chosen, recordings, expected):
    given = [("a", 0.999, 1e-9), ("b", 0.9, 1e-6), ("c", 0.4, 1e-9)]
    verdicts = [
        {"midi_id": name, "audio_id": name, "confidence": sure, "p_value": share} for name, sure, share in given
    ]
    files = schemas.as_table(
        verdicts, "midi_id string, audio_id string, path string, duration_s double, track_id string"
    )
    rule = mm.load_hasher().acceptance(RerankSettings(**chosen))
    matches = ranked_matches(schemas.as_table(verdicts, schemas.JUDGED), files, files, rule, recordings)
    assert "".join(row["midi_id"] for row in matches.to_pylist() if row["accepted"]) == expected


def test_a_match_says_where_it_lies(matched):
    [match] = [row for row in rows(matched, "matches") if row["accepted"] and row["midi_path"].endswith("4.mid")]
    spans = [match[name] for name in ("midi_start_s", "midi_end_s", "audio_start_s", "audio_end_s")]
    np.testing.assert_allclose(spans, [4 / 1.2, 34 / 1.2, 0, 30], atol=1.5)
    assert len(match["parts_heard"]) == 3
