"""A person has the last word on a pair, and keeps it whatever happens to the store."""

import json
import shutil
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from tables import DEMO_MATCHES, FROZEN, accepted, contents, flip_a_bit, match, rows

import midimatch_spark as mm
from midimatch_spark.media.text import read_table
from midimatch_spark.runs import rerank, review

PAIRS = [pair[:2] for pair in DEMO_MATCHES]
STRANGERS = ("song-6.mid", "unrelated-1.ogg")


@pytest.fixture
def listed(tmp_path):
    """Write a list of decisions, each a MIDI file's name, a recording's and an answer."""

    def write(*decisions):
        (tmp_path / "list.csv").write_text("\n".join(["midi,audio,accepted", *map(",".join, decisions)]))
        return tmp_path / "list.csv"

    return write


def names(row):
    return Path(row["midi_path"]).name, Path(row["audio_path"]).name


def pairs_of(store):
    return [pair[:2] for pair in accepted(store)]


def decided(store):
    """The decisions, which `reviews` and `matches` must agree on."""
    in_matches = {names(row): row["accepted"] for row in rows(store, "matches") if row["reviewed"]}
    assert {names(row): row["accepted"] for row in rows(store, "reviews")} == in_matches
    return in_matches


def exported(run, store, out, *flags):
    run("export", store, "--out", out, *flags)
    return sorted(tuple(row.values()) for row in read_table(out / "manifest.csv", ("midi_name", "audio_name")))


def another_file(collection, tmp_path):
    (tmp_path / "new.mid").write_bytes((collection / "midi/song-2.mid").read_bytes() + b"\0")
    return "--midi", tmp_path / "new.mid"


def curate(store, change):
    curated = change(pq.read_table(store / "matches"))
    shutil.rmtree(store / "matches")
    (store / "matches").mkdir()
    pq.write_table(curated, store / "matches/mine.parquet")
    return curated


def without_song_1(matches):
    return matches.filter(~pc.match_substring(matches["midi_path"], "song-1").to_numpy())


@pytest.mark.filterwarnings("ignore:.*keeps the settings")
def test_decisions_outlive_new_files_and_reach_find_and_the_export(engine, run, store, collection, listed, tmp_path):
    printed = run("review", store, listed((*PAIRS[0], "No"), (*STRANGERS, "yes")))
    assert "1 confirmed, 1 struck out" in printed
    assert "1 new, 1 gone" in printed
    assert "Nothing to do" in run(*match(collection, store))
    assert "1 new, 0 gone" in run(*match(collection, store), *another_file(collection, tmp_path), "--top-k", 1)
    assert decided(store) == {PAIRS[0]: False, STRANGERS: True}
    assert exported(run, store, tmp_path / "out") == [("new.mid", "take-2.ogg"), *PAIRS[1:], STRANGERS]
    found = mm.open_store(store).find([collection / "midi/song-1.mid", collection / "audio/unrelated-1.ogg"])
    assert {names(row): row["accepted"] for row in found.to_pylist() if row["reviewed"]} == decided(store)


def test_a_withdrawn_decision_leaves_the_matches_of_a_store_that_never_had_it(run, store, matched, listed):
    run("review", store, listed((*PAIRS[0], "no"), (*STRANGERS, "yes")))
    run("review", store, listed((*PAIRS[0], "")))
    assert decided(store) == {STRANGERS: True}
    run("review", store, listed((*PAIRS[1], "")), "--replace")
    assert contents(store) == contents(matched)


def test_a_confirmed_pair_that_the_search_lost_is_judged_once(run, store, matched, listed, monkeypatch):
    [expected] = [row for row in rows(matched, "matches") if names(row) == PAIRS[2]]
    to_judge = rerank.stage.to_judge
    monkeypatch.setattr(
        rerank.stage, "to_judge", lambda *given: to_judge(*given).filter(pc.field("midi_id") != expected["midi_id"])
    )
    assert "(0 pairs aligned" not in run("review", store, listed((*PAIRS[2], "yes")))
    assert "(0 pairs aligned" in run("review", store, listed((*PAIRS[0], "yes")))
    [found] = [row for row in rows(store, "matches") if names(row) == PAIRS[2]]
    assert all(found[name] == expected[name] for name in ("accepted", "log_odds", "semitones", "audio_end_s"))


def test_a_list_of_known_pairs_makes_a_data_set_with_no_search(run, collection, listed, tmp_path):
    store = tmp_path / "store"
    run("hash-midi", collection / "midi", "--out", store)
    run("hash-audio", collection / "audio/take-2.ogg", collection / "audio/take-3.ogg", "--out", store)
    run("review", store, listed((*PAIRS[1], "yes")))
    assert accepted(store) == [DEMO_MATCHES[1]]
    assert exported(run, store, tmp_path / "out") == [PAIRS[1]]
    run("search", store)
    assert "1 new, 0 gone" in run("rerank", store)


def test_a_decision_waits_for_a_file_that_has_left_and_a_run_names_the_match(run, collection, listed, tmp_path):
    store, folder = tmp_path / "store", shutil.copytree(collection / "midi", tmp_path / "midi")
    command = "match", "--midi", folder, "--audio", *sorted(collection.glob("audio/take-[12].ogg")), "--out", store
    run(*command)
    run("review", store, listed((*PAIRS[0], "no"), (*PAIRS[1], "yes")))
    for name in ("song-1.mid", "song-2.mid"):
        (folder / name).rename(tmp_path / name)
    assert run(*command).splitlines()[-1].split()[:2] == ["gone", f"{folder}/song-2.mid"]
    run("review", store, listed((*PAIRS[1], "")))
    (tmp_path / "song-1.mid").rename(folder / "renamed.mid")
    run(*command)
    assert [(names(row), row["accepted"]) for row in rows(store, "matches") if row["reviewed"]] == [
        (("renamed.mid", "take-1.ogg"), False)
    ]
    assert len(rows(store, "reviews")) == 1


def test_either_copy_of_the_decisions_restores_the_other(run, told, store, listed):
    def piece():
        return store / json.loads((store / "midimatch.json").read_text())["stages"]["reviews"]["piece"]

    run("review", store, listed((*PAIRS[0], "no")))
    for lose in (lambda: shutil.rmtree(store / "reviews"), lambda: flip_a_bit(next(piece().glob("part-*")))):
        lose()
        shutil.rmtree(store / "matches")
        assert "Restored the decisions" in told("rerank", store)
        assert decided(store) == {PAIRS[0]: False}
    for folder in (piece(), store / "reviews"):
        shutil.rmtree(folder)
    assert "reviews is lost or damaged" in run("rerank", store, status=2)
    run("review", store, listed((*PAIRS[1], "no")), "--replace")
    assert decided(store) == {PAIRS[1]: False}


def test_an_export_finishes_a_review_that_was_cut_short(run, store, listed, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(review, "update_matches", interrupted)
    run("review", store, listed(*((*pair, "no") for pair in PAIRS[1:])), status=1)
    assert exported(run, store, tmp_path / "out") == PAIRS[:1]


def test_a_curated_matches_becomes_decisions_and_its_files_are_kept(engine, run, told, store, collection, tmp_path):
    curated = curate(store, without_song_1)
    assert "matches was curated" in told(*match(collection, store), *another_file(collection, tmp_path))
    assert decided(store) == {pair: pair != PAIRS[0] for pair in PAIRS}
    assert pairs_of(store) == [("new.mid", "take-2.ogg"), *PAIRS[1:]]
    assert pq.read_table(store / "curated-1/mine.parquet").equals(curated)

    curate(store, lambda matches: matches.select(["midi_id"]))
    assert "needs the columns midi_id and audio_id" in run("rerank", store, status=2)
    assert (store / "matches/mine.parquet").exists()


@pytest.mark.parametrize("release", [2, 3])
def test_an_old_store_takes_decisions_and_a_move_keeps_its_curation(run, listed, tmp_path, release):
    store = shutil.copytree(FROZEN[release], tmp_path / "store")
    assert not any(mm.open_store(store).table("matches")["reviewed"].to_pylist())
    curate(store, without_song_1)
    run("review", store, listed((*PAIRS[1], "no")))
    assert pairs_of(store) == [pair for pair in pairs_of(FROZEN[release]) if pair not in PAIRS[:2]]
    assert decided(store)[PAIRS[0]] is False


def test_matches_with_checksums_and_no_column_reviewed_is_read_with_it(run, store):
    with (opened := review.WorkingStore(str(store), mm.Settings())).writing():
        opened.publish("matches", opened.arrow("matches").drop_columns("reviewed"))
    assert run("sql", store, "select count(*) n from matches where not reviewed", "--format", "json") == [{"n": 42}]


@pytest.mark.parametrize(
    "text",
    [
        "MIDI;Audio;Accepted;Note\nmidi\\Song-1.mid;take-1.ogg;FALSCH;\nsong-2.mid;take-2.ogg;1,0;fine\n;;;\n",
        "midi_path,audio_path,accepted\nsong-1.mid,take-1.ogg,false\nsong-2.mid,take-2.ogg,Y\nsong-6.mid,,NA\n",
        "midi,audio,rating\nsong-1.mid,take-1.ogg,2\nsong-2.mid,take-2.ogg,3\nlost.mid,take-3.ogg,5\n",
    ],
)
def test_answers_are_read_as_people_type_them(told, store, tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert ("lacks: lost.mid" in told("review", store, tmp_path / "a.csv")) == ("lost" in text)
    assert decided(store) == {PAIRS[0]: False, PAIRS[1]: True}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("midi,audio\nsong-1.mid,take-1.ogg", "add the column accepted"),
        ("midi,audio,accepted\nsong-1.mid,take-1.ogg,no\nsong-2.mid,take-2.ogg,x", "song-2.mid and take-2.ogg has 'x'"),
        ("midi,audio,accepted\nsong-1.mid,take-1.ogg,no\nmidi/song-1.mid,take-1.ogg,yes", "contradicts"),
        ("midi,audio,accepted\nsong-1.mid,,no", "must name both"),
        ("midi,audio,accepted\nother.mid,take-1.ogg,no", "lacks other.mid"),
    ],
)
def test_a_list_with_a_mistake_is_named_and_changes_nothing(run, store, tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    message = run("review", store, tmp_path / "a.csv", status=2)
    assert f"{tmp_path}/a.csv: " in message
    assert cause in message
    assert not (store / "reviews").exists()


def test_labels_force_labels_a_pair_that_is_not_accepted(run, collection, tmp_path):
    (tmp_path / "a.toml").write_text("[rerank]\nmax_e_value = 1e-300")
    command = "labels", collection / "midi/song-1.mid", collection / "audio/take-1.ogg", "--out"
    assert "--force" in run(*command, tmp_path / "a.csv", "--config", tmp_path / "a.toml", status=2)
    run(*command, tmp_path / "a.csv", "--config", tmp_path / "a.toml", "--force")
    run(*command, tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
