from collections import Counter

import pytest

from midimatch_spark import InputError
from midimatch_spark.export.choice import best_files, labelled_spans
from midimatch_spark.export.splits import Shares, families_of, split_of


def alone(count):
    return {f"s{n}": f"s{n}" for n in range(count)}


def test_songs_that_share_a_recording_or_its_title_are_one_family():
    pairs = [("s1", "r0"), ("s1", "r1"), ("s2", "r1"), ("s2", "r2"), ("s3", "r3"), ("s4", "r4"), ("s5", "r5")]
    families = families_of(pairs, {"r3": "Help!", "r4": "help (live)", "r5": None, "r0": None})
    assert [families[f"r{n}"] for n in range(6)] == ["s1", "s1", "s1", "s3", "s3", "s5"]


def test_each_side_gets_its_share_and_a_validation_share_leaves_the_test_side_as_it_was():
    sides = split_of(alone(2000), Shares(0.2, 0.1), {})
    assert Counter(sides.values()) == pytest.approx({"train": 1400, "test": 400, "validation": 200}, abs=45)
    without = split_of(alone(2000), Shares(0.2), {})
    assert {song for song in sides if sides[song] == "test"} == {song for song in without if without[song] == "test"}


def test_no_side_is_empty_for_the_smallest_share():
    counts = [list(split_of(alone(2), Shares(share), {}).values()).count("test") for share in (0, 1e-3, 0.999, 1)]
    assert counts == [0, 1, 1, 2]


def test_no_song_changes_side_as_songs_are_added_one_by_one():
    before = {}
    for count in range(1, 80):
        sides = split_of(alone(count), Shares(0.05, 0.05), before)
        assert before.items() <= sides.items()
        assert len(set(sides.values())) == min(count, 3)
        before = sides


def test_a_song_that_is_joined_to_one_in_training_tests_nothing_more():
    for had in (["test", "train"], ["train", "test"]):
        sides = split_of({"s1": "s1", "s2": "s1"}, Shares(), dict(zip(("s1", "s2"), had, strict=True)))
        assert sides == {"s1": "train", "s2": "train"}


def test_shares_of_more_than_everything_are_refused():
    with pytest.raises(InputError, match="add up to 1"):
        Shares(0.6, 0.5).check()


def pair(midi_id, log_odds, qualities, song_id="s"):
    starts_s = [4.0 * n for n in range(len(qualities))]
    stretches = {
        "stretch_start_s": starts_s,
        "stretch_end_s": [at + 4 for at in starts_s],
        "stretch_quality": qualities,
    }
    row = {"midi_id": midi_id, "audio_id": "r", "log_odds": log_odds, "duration_s": 15.0, **stretches}
    return row | {"song_id": song_id, "spans": labelled_spans(row, 0.5)}


def test_the_best_file_fits_most_of_the_recording_and_is_then_the_surest():
    short, vague, good = pair("short", 90, [1, 1]), pair("vague", 10, [1] * 4), pair("good", 30, [1, 1, 0.9, 0.9])
    assert best_files([short, vague]) == {"r": ["vague"]}
    assert best_files([short, vague, good]) == {"r": ["good"]}


def test_each_song_of_an_album_has_a_best_file():
    first, worse = pair("first", 50, [1, 1, 0, 0], "a"), pair("worse", 20, [1, 1, 0, 0], "a")
    second, misplaced = pair("second", 10, [0, 0, 1, 1], "b"), pair("misplaced", 90, [0, 1, 0, 0], "c")
    assert best_files([worse, misplaced, second, first]) == {"r": ["first", "second"]}


def test_songs_may_overlap_as_in_a_mix_and_two_files_of_one_song_may_not():
    early = pair("early", 50, [1, 1, 1, 0], "a") | {"spans": [(0, 9)]}
    for song_id, best in (("b", ["early", "late"]), ("a", ["early"])):
        assert best_files([early, pair("late", 10, [0, 0, 1, 1], song_id)]) == {"r": best}


def test_labelled_time_leaves_out_poor_stretches_and_ends_with_the_recording():
    assert labelled_spans(pair("m", 0, [1, 0.6, 0.2, 1]), 0.5) == [(0, 8), (12, 15)]


def test_a_group_joins_songs_as_a_shared_recording_does():
    pairs = [("s1", "r1"), ("s2", "r2"), ("s2", "r3"), ("s4", "r4"), ("s5", "r5")]
    families = families_of(pairs, {}, {"r1": ["ann"], "r2": ["ann"], "r3": ["bo", "live"], "r4": ["live"], "r5": []})
    assert [families[f"r{n}"] for n in range(1, 6)] == ["s1", "s1", "s1", "s1", "s5"]


@pytest.mark.parametrize("largest", range(12))
def test_groups_are_dealt_by_their_recordings_and_the_largest_is_never_the_test(largest):
    sizes = dict.fromkeys(alone(12), 4) | {f"s{largest}": 36}
    sides = split_of(alone(12), Shares(0.1, 0.05), {}, sizes)
    assert Counter(side for song, side in sides.items() for _ in range(sizes[song])) == {
        "train": 68,
        "test": 8,
        "validation": 4,
    }
    assert split_of(alone(12), Shares(0.001), {}, sizes)[f"s{largest}"] == "train"
    assert sides.items() <= split_of(alone(20), Shares(0.1, 0.05), sides, dict.fromkeys(alone(20), 4) | sizes).items()


def test_a_group_keeps_its_side_when_all_of_its_recordings_are_replaced():
    def split(numbers, settled):
        pairs = [(f"s{n}", f"r{n}") for n in numbers]
        families = families_of(pairs, {}, {f"r{n}": [str(n % 8)] for n in numbers})
        return split_of(families, Shares(0.5), settled, Counter(families[audio_id] for _, audio_id in pairs))

    before = split(range(8), {})
    after = split(range(8, 16), before)
    assert [after[f"r{n + 8}"] for n in range(8)] == [before[f"r{n}"] for n in range(8)]
