import copy
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest
from tables import DEMO_MATCHES, accepted, contents, match, rows

from midimatch_spark import load_hasher
from midimatch_spark.runs.store import WorkingStore


def test_the_demo_finds_each_recording_and_no_match_where_there_is_none(matched, collection):
    assert accepted(matched) == DEMO_MATCHES
    ids = {hashlib.md5(file.read_bytes()).hexdigest() for file in (collection / "midi").iterdir()}
    assert {row["midi_id"] for row in rows(matched, "midis")} == ids


def test_an_unchanged_run_does_nothing_and_a_setting_redoes_only_its_stages(run, store, collection, tmp_path):
    files = sorted(store.glob("*/part-*"))
    assert "Nothing to do" in run(*match(collection, store))
    assert sorted(store.glob("*/part-*")) == files

    (tmp_path / "a.toml").write_text("[rerank]\nthreshold = 0")
    assert "42 accepted, for 6 MIDI files (0 pairs aligned" in run("rerank", store, "--config", tmp_path / "a.toml")
    printed = run(*match(collection, store), "--top-k", 2)
    assert printed.count("(0 read in this run)") == 2
    assert "12 candidates (42 searched" in printed
    assert "(0 pairs aligned" in printed


def test_a_collection_that_changes_gives_the_tables_of_a_fresh_run(engine, run, collection, tmp_path):
    folder = tmp_path / "my [files] 100%"
    midi, audio = (shutil.copytree(collection / side, folder / side) for side in ("midi", "audio"))
    later = [
        file.rename(tmp_path / file.name) for file in (midi / "song-3.mid", audio / "take-3.ogg", audio / "take-4.ogg")
    ]
    run(*match(folder, tmp_path / "store"), "--top-k", 2)

    with tarfile.open(midi / "more.tar.gz", "w:gz") as tar, zipfile.ZipFile(audio / "more.zip", "w") as archive:
        tar.add(later[0], "deep/song-3.mid")
        archive.write(later[1], "take-3.ogg")
    later[2].replace(audio / "unrelated-1.ogg")
    (audio / "take-1.ogg").unlink()
    (midi / "song-5.mid").rename(midi / os.fsdecode(b"_caf\xe9 {5}\n.MID"))
    shutil.copy(midi / "song-2.mid", midi / "z copy.mid")
    for name, data in {"midi/empty.mid": b"", "audio/page.mp3": b"<html>", "audio/cover.jpg": b"\xff\xd8\xff"}.items():
        (folder / name).write_bytes(data)
    printed = run(*match(folder, tmp_path / "store"), "--top-k", 2)

    assert "8 found = 6 hashed, 1 copies, 1 rejected, 0 skipped (4 read in this run, 1 gone" in printed
    assert "7 found = 5 hashed, 0 copies, 1 rejected, 1 skipped (4 read in this run, 1 gone" in printed
    assert accepted(tmp_path / "store") == [
        ("_caf\\xe9 {5}\n.MID", "take-5.ogg", 5),
        *DEMO_MATCHES[1:3],
        ("song-4.mid", "unrelated-1.ogg", 0),
    ]
    assert sorted((Path(row["path"]).name, row["stage"]) for row in rows(tmp_path / "store", "rejects")) == [
        ("empty.mid", "hash-midi"),
        ("page.mp3", "hash-audio"),
    ]
    run(*match(folder, tmp_path / "fresh"), "--top-k", 2)
    assert contents(tmp_path / "store") == contents(tmp_path / "fresh")


def manifest(store):
    return json.loads((store / "midimatch.json").read_text())["stages"]


STALLS_AFTER_TWO_ROUNDS = """
import sys, time
from midimatch_spark.cli import main
from midimatch_spark.runs import search
search_groups = search._Run.search_groups
search._Run.search_groups = lambda run, one: search_groups(run, one) if len(run.state.rounds) < 2 else time.sleep(600)
main(sys.argv[1:])
"""


def test_a_killed_search_leaves_the_tables_readable_and_is_finished_not_redone(
    run, store, matched, collection, tmp_path
):
    (tmp_path / "a.toml").write_text("[search]\ntop_k = 20\npairs_per_checkpoint = 1")
    flags = [*match(collection, store), "--config", tmp_path / "a.toml"]
    victim = subprocess.Popen(
        [sys.executable, "-c", STALLS_AFTER_TWO_ROUNDS, "search", store, *flags[-2:]], start_new_session=True
    )
    try:
        deadline = time.monotonic() + 240
        while not ((state := manifest(store)["search"])["key"][0] == 20 and len(state["rounds"]) >= 2):
            assert victim.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert "another run is writing" in run("rerank", store, status=1)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(victim.pid, signal.SIGKILL)
        victim.wait()
    assert contents(store) == contents(matched)

    printed = run(*flags)
    assert 0 < int(printed.split(" searched in")[0].rpartition("(")[2]) <= 28
    assert contents(store) == contents(matched)


@pytest.mark.parametrize("failing_save", [4, 6])  # three come before the first batch
def test_a_full_disk_while_hashing_loses_no_finished_batch(
    engine, run, matched, collection, tmp_path, monkeypatch, failing_save
):
    (tmp_path / "a.toml").write_text("[hash]\nfiles_per_checkpoint = 1")
    command, saves, save = (
        ["hash-midi", collection / "midi", "--out", tmp_path / "s", "--config", tmp_path / "a.toml"],
        [],
        WorkingStore.save,
    )

    def filling(store):
        saves.append(store)
        if len(saves) > failing_save:
            raise OSError(28, "No space left on device")
        save(store)

    with monkeypatch.context() as patch:
        patch.setattr(WorkingStore, "save", filling)
        assert "disk is full" in run(*command, status=1)
    assert "(6 read" not in run(*command)
    assert contents(tmp_path / "s", ["midis"]) == contents(matched, ["midis"])


def test_a_table_caught_between_two_renames_is_read_and_put_back(run, store, matched):
    (store / "matches").rename(store / "_work/old-matches")
    assert run("sql", store, "select count(*) n from matches", "--format", "json") == [{"n": 42}]
    run("rerank", store)
    assert contents(store) == contents(matched)


def test_what_is_not_this_store_is_refused_and_left_alone(run, store, collection, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/thesis.tex").touch()
    assert "holds other things" in run(*match(collection, tmp_path / "mine"), status=2)
    assert os.listdir(tmp_path / "mine") == ["thesis.tex"]

    weights = copy.deepcopy(load_hasher().weights)
    weights.about["threshold"] /= 2
    weights.save(tmp_path / "other")
    assert "another hasher" in run(*match(collection, store), "--hasher", tmp_path / "other", status=2)
    (store / "midimatch.json").write_text('{"format": 2}')
    assert "Upgrade midimatch" in run("search", store, status=2)


def test_no_usable_input_is_a_mistake_in_the_call(run, collection, tmp_path):
    (tmp_path / "in").mkdir()
    flags = ["--audio", collection / "audio", "--out", tmp_path / "s"]
    assert "no such file" in run("match", "--midi", tmp_path / "missing", *flags, status=2)
    assert "no MIDI files found" in run("match", "--midi", tmp_path / "in", *flags, status=2)
    (tmp_path / "in/a.mid").write_text("<html>")
    assert 'a.mid: not a MIDI file (it starts with "<html>")' in run(
        "match", "--midi", tmp_path / "in", *flags, status=2
    )


@pytest.mark.parametrize(
    ("prelude", "command", "message"),
    [
        ("os.environ['JAVA_HOME'] = '/nowhere'", "search --top-k 1 --master local[1,1]", "Java was not found"),
        ("sys.modules['fluidsynth'] = None", "report --out report", "FluidSynth is not installed"),
        ("sys.modules['torch'] = None", "transcribe --out a.csv", "pip install '.[train]'"),
    ],
)
def test_a_missing_program_gets_one_line(store, tmp_path, prelude, command, message):
    program = f"import os, sys; {prelude}; import midimatch_spark.__main__"
    result = subprocess.run(
        [sys.executable, "-c", program, *command.split(), store], capture_output=True, text=True, cwd=tmp_path
    )
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert message in result.stderr
