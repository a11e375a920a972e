"""`find` gives the verdicts of `match`, in both directions."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from tables import FROZEN, rows

ALONE = "import sys; sys.modules.update(pyspark=None, py4j=None, torch=None); import midimatch_spark.__main__"


def files_of(store):
    return {file: file.stat().st_mtime_ns for file in store.rglob("*")}


@pytest.mark.parametrize("kept_blocks", [True, False])
def test_the_rows_are_those_of_matches_and_nothing_is_written(run, store, collection, kept_blocks):
    if not kept_blocks:
        manifest = store / "midimatch.json"
        manifest.write_text(manifest.read_text().replace('"blocks"', '"forgotten"'))
    before, matches = files_of(store), {(row["midi_id"], row["audio_id"]): row for row in rows(store, "matches")}
    for side in ("midi", "audio"):
        found = run("find", collection / side, "--store", store, "--top", 100, "--format", "json")
        assert len(found) == len(matches)
        for row in found:
            expected = matches[row["midi_id"], row["audio_id"]] | ({"rank": row["rank"]} if side == "audio" else {})
            assert row == {"query": row[f"{side}_path"]} | expected
    assert files_of(store) == before


@pytest.mark.parametrize("release", FROZEN)
def test_an_earlier_store_answers_both_ways_with_no_spark_and_no_torch(release, collection, tmp_path):
    store = shutil.copytree(FROZEN[release], tmp_path / "store")
    command = [sys.executable, "-c", ALONE, "find", "midi/song-2.mid", "audio/take-3.ogg", "--store", store]
    lines = subprocess.check_output([*command, "--top", "1"], text=True, cwd=collection).splitlines()
    assert [(line.split()[0], line.split()[2], Path(line).name) for line in lines[1:]] == [
        ("midi/song-2.mid", "true", "take-2.ogg"),
        ("audio/take-3.ogg", "true", "song-3.mid"),
    ]


def test_a_bad_file_is_named_and_fails_only_if_it_is_alone(run, collection, tmp_path):
    (tmp_path / "bad.mid").write_text("<html>")
    (tmp_path / "notes.txt").write_text("words")
    nameless = shutil.copy(collection / "midi/song-1.mid", tmp_path / "download")
    flags = "--store", FROZEN[3], "--format", "json"
    assert "bad.mid: not a MIDI file" in run("find", tmp_path / "bad.mid", *flags[:2], status=2)
    assert "notes.txt: no MIDI file" in run("find", tmp_path / "notes.txt", *flags[:2], status=2)
    assert "no such file" in run("find", tmp_path / "lost.mid", *flags[:2], status=2)
    assert [row["query"] for row in run("find", tmp_path, *flags)] == [str(nameless)] * 5
