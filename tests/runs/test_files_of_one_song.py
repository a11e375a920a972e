"""A store's verdicts depend on each other: through the files of one song, and through the list as a whole."""

import shutil

from tables import contents, match, rows

from midimatch_spark.media.midi import write_notes
from midimatch_spark.rendering.composer import compose
from midimatch_spark.runs import rerank


def with_a_version(collection, tmp_path):
    folder = shutil.copytree(collection, tmp_path / "music")
    notes, beat_s = compose(2, bars=24)
    (folder / "midi/version.mid").write_bytes(write_notes(notes[~notes["drum"]][::2], beat_s=beat_s))
    return folder


def row_of_the_version(store):
    pairs = rows(store, "matches")
    return next(row for row in pairs if row["midi_path"].endswith("version.mid") and "take-2" in row["audio_path"])


def test_a_version_that_the_search_loses_is_tried_where_another_matches(engine, run, collection, tmp_path, monkeypatch):
    folder = with_a_version(collection, tmp_path)
    run(*match(folder, tmp_path / "whole"))
    expected = row_of_the_version(tmp_path / "whole")
    assert expected["accepted"]

    to_judge = rerank.stage.to_judge

    def without_the_version(candidates, settings):
        chosen = to_judge(candidates, settings)
        return chosen.filter([key != expected["midi_id"] for key in chosen["midi_id"].to_pylist()])

    monkeypatch.setattr(rerank.stage, "to_judge", without_the_version)
    run(*match(folder, tmp_path / "store"))
    found = row_of_the_version(tmp_path / "store")
    assert (found["accepted"], found["semitones"]) == (True, expected["semitones"])


def test_a_version_that_comes_later_gets_the_row_that_find_foretold(run, collection, tmp_path):
    folder = with_a_version(collection, tmp_path)
    version = (folder / "midi/version.mid").rename(tmp_path / "version.mid")
    run(*match(folder, tmp_path / "store"))
    [foretold] = run("find", version, "--store", tmp_path / "store", "--top", 1, "--format", "json")
    version.rename(folder / "midi/version.mid")
    run(*match(folder, tmp_path / "store"))
    found = row_of_the_version(tmp_path / "store")
    assert {name: foretold[name] for name in found} | {"midi_path": found["midi_path"]} == found
    run(*match(folder, tmp_path / "fresh"))
    assert contents(tmp_path / "store") == contents(tmp_path / "fresh")


def test_a_run_says_which_earlier_verdicts_it_changed(run, store, collection, tmp_path):
    (tmp_path / "a.toml").write_text("[rerank]\nthreshold = 1")
    lines = run("rerank", store, "--config", tmp_path / "a.toml").partition("Since the last run: ")[2].splitlines()
    lost = [row for row in rows(store, "matches") if row["log_odds"] > 0 and not row["accepted"]]
    assert lines[0] == f"0 new, {len(lost)} gone"
    assert sorted(line.split()[-1] for line in lines[2:]) == sorted(row["audio_path"] for row in lost) != []

    (tmp_path / "a.toml").write_text("[rerank]\nmax_q_value = 0.01")
    assert f"{len(lost)} new, 0 gone" in run("rerank", store, "--config", tmp_path / "a.toml")
