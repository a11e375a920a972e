"""What docs/store.md says a second run does."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import contents, match, rows

from midimatch_spark import Settings
from midimatch_spark.cli import main
from midimatch_spark.media.isolation import TIMED_OUT
from midimatch_spark.media.soundfonts import find_soundfont
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.sources.remote import UNFETCHED
from midimatch_spark.store import storage


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "a.toml").write_text(text)
        return "--config", tmp_path / "a.toml"

    return write


def judged(printed):
    return int(re.search(r"\((\d+) pairs", printed)[1])


def test_an_unfetched_file_is_tried_again_and_a_slow_one_when_the_timeout_changes(run, collection, config, tmp_path):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(collection / "midi/song-1.mid", folder)
    for name in ("slow.mid", "forbidden.mid", "broken.mid"):
        (folder / name).write_text("<html>")
    command = "hash-midi", folder, "--out", tmp_path / "s"
    run(*command)
    reasons = {"slow": TIMED_OUT, "forbidden": UNFETCHED}  # no file hangs reliably, so say that one did
    for file in (tmp_path / "s/_work").glob("piece-*/part-*"):
        table = pq.read_table(file)
        changed = [row | {"reason": reasons.get(Path(row["path"]).stem, row["reason"])} for row in table.to_pylist()]
        pq.write_table(pa.Table.from_pylist(changed, table.schema), file)
        file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
    manifest = json.loads((tmp_path / "s/midimatch.json").read_text())
    (tmp_path / "s/midimatch.json").write_text(json.dumps(manifest | {"seals": {}}))  # or that would be damage
    assert "(1 read" in run(*command)
    assert "(1 read" in run(*command, *config("[hash]\ntimeout_s = 200"))
    assert [row["reason"][:15] for row in rows(tmp_path / "s", "rejects")] == ["not a MIDI file"] * 3


def test_another_soundfont_judges_again_and_another_top_only_what_is_new(run, store, config, tmp_path, monkeypatch):
    """Only the published hasher synthesizes, and its weights are too large to have here. So say that this one does."""
    hasher = WorkingStore(str(store), Settings()).hasher
    hasher.synthesizes = True
    monkeypatch.setattr(WorkingStore, "hasher", hasher)
    (tmp_path / "other.sf2").symlink_to(find_soundfont())
    other = f"soundfont = '{tmp_path}/other.sf2'"
    for settings, again, kept in (("top = 2", 0, 12), (f"top = 1\n{other}", 6, 6), (f"top = 2\n{other}", 6, 12)):
        assert judged(run("rerank", store, *config(f"[rerank]\n{settings}"))) == again
        assert len(rows(store, "matches")) == kept


def test_new_files_rewrite_no_old_part_or_block_and_give_a_fresh_runs_tables(
    engine, run, matched, collection, tmp_path
):
    def written(*folders):
        return {file for folder in folders for file in store.glob(f"{folder}/part-*")}

    def blocks(stage):
        return [kept["piece"] for kept in json.loads((store / "midimatch.json").read_text())["stages"][stage]["blocks"]]

    store, midis = tmp_path / "s", sorted((collection / "midi").iterdir())
    run("match", "--midi", *midis[1:], "--audio", collection / "audio", "--out", store)
    before = written("midis", "recordings", "candidates", *blocks("hash-midi"), *blocks("hash-audio"))
    assert "(7 searched" in run(*match(collection, store))
    assert before < written("*", "_work/*")
    assert (len(blocks("hash-midi")), len(blocks("hash-audio"))) == (2, 1)
    assert contents(store) == contents(matched)


def test_a_top_k_that_cuts_strong_pairs_off_is_reported(store, capsys):
    assert main(["search", str(store), "--top-k", "1"]) == 0
    assert re.search(r"[56] MIDI files reached the limit of 1 candidates", capsys.readouterr().err)


def test_exhaustive_skips_the_cascade(run, store, config):
    cascade = config("[search]\ncascade_from = 0\ncascade_keep = 0.001")
    assert "with the cascade" in run("search", store, *cascade)
    assert "42 searched in this run)" in run("search", store, *cascade, "--exhaustive")
    assert len(rows(store, "candidates")) == 42


def test_a_killed_rerank_is_finished_not_redone(run, store, matched, config):
    manifest = json.loads((store / "midimatch.json").read_text())
    del manifest["stages"]["rerank"]
    (store / "midimatch.json").write_text(json.dumps(manifest))
    shutil.rmtree(store / "matches")
    command = [sys.executable, "-m", "midimatch_spark", "rerank", store, "--master", "local[1]"]
    victim = subprocess.Popen([*command, *config("[rerank]\npairs_per_checkpoint = 3")], start_new_session=True)
    try:
        deadline = time.monotonic() + 400
        while not json.loads((store / "midimatch.json").read_text())["stages"].get("rerank", {}).get("verdicts"):
            assert victim.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(victim.pid, signal.SIGKILL)
        victim.wait()

    def verified(folder):
        state = json.loads((folder / "midimatch.json").read_text())["stages"]["rerank"]
        return sum(row["verify"] for piece in state["verdicts"] + state["tried"] for row in rows(folder, piece))

    done = verified(store)
    assert judged(run("rerank", store)) == verified(matched) - done
    assert contents(store) == contents(matched)


def test_a_table_that_is_half_moved_is_read_whole_and_then_finished(engine, run, store, config, monkeypatch):
    """As on a network disk, which cannot swap two folders."""

    def failing(self, source, target):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage, "_exchange", lambda first, second: False)
    command = "rerank", store, *config("[rerank]\ntop = 2")
    with monkeypatch.context() as patch:
        patch.setattr(storage.LocalStorage, "move", failing)
        run(*command, status=1)
    assert not (store / "matches/_SUCCESS").exists()
    assert run("sql", store, "select count(*) n from matches", "--format", "json") == [{"n": 12}]
    run("rerank", store, "--reset-settings")
    assert len(rows(store, "matches")) == 42
