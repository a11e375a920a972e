"""What a user who comes back to a store must not lose."""

import json
import os
import random
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from tables import DEMO_MATCHES, FROZEN, accepted, contents, flip_a_bit, match, rows

import midimatch_spark as mm
from midimatch_spark.cli import main
from midimatch_spark.runs.stored_blocks import StoredBlocks

RELEASED = FROZEN[3]


def stages(store):
    return json.loads((store / "midimatch.json").read_text())["stages"]


def few(collection, folder, *names):
    """Copy some of the demo's files. A name may put one into a subfolder."""
    for name in names:
        side = "midi" if name.endswith(".mid") else "audio"
        (folder / side / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(collection / side / Path(name).name, folder / side / name)
    return folder


def halve(piece):
    """Lose one of two Parquet files, with half of the rows."""
    table = pq.read_table(piece)
    first, *others = piece.glob("part-*")
    for file in (*others, *piece.glob(".*.crc")):
        file.unlink()
    pq.write_table(table.slice(0, len(table) // 2), first)


def test_a_lost_file_of_the_searchs_results_is_noticed_and_searched_again(
    engine, told, store, matched, collection, tmp_path
):
    halve(store / stages(store)["search"]["rounds"][0])
    shutil.copy(collection / "audio/unrelated-1.ogg", tmp_path / "more.ogg")
    with open(tmp_path / "more.ogg", "ab") as file:
        file.write(b"\0")
    assert "The search will be done again" in told(*match(collection, store), "--audio", tmp_path / "more.ogg")
    assert accepted(store) == DEMO_MATCHES


def test_a_released_store_has_no_seals_and_its_lost_work_is_noticed_too(told, run, tmp_path):
    store = shutil.copytree(RELEASED, tmp_path / "store")
    for piece in (stages(store)["search"]["rounds"][0], stages(store)["hash-midi"]["blocks"][0]["piece"]):
        halve(store / piece)
    said = told("search", store)
    assert "has lost 28 of the search's results" in said
    assert "packs them again" in said
    whole = shutil.copytree(RELEASED, tmp_path / "whole")
    run("search", whole)
    assert contents(store, ["candidates"]) == contents(whole, ["candidates"])


def test_flipped_bits_are_named_and_their_tables_rebuilt(engine, told, run, store, matched, collection, monkeypatch):
    parts = [max((store / table).glob("part-*"), key=os.path.getsize) for table in ("recordings", "matches")]
    for part in parts:
        flip_a_bit(part)
    assert f"{parts[1]}: cut short or damaged" in run("sql", store, "select * from matches", status=2)
    with monkeypatch.context() as patch:  # a large table is checked only as it is read
        patch.setattr("midimatch_spark.store.checksums._QUICK_BYTES", 0)
        assert f"{parts[0].name}: cut short or damaged" in run("sql", store, "select * from recordings", status=2)
    said = told(*match(collection, store))
    assert all(f"{part}: cut short or damaged" in said for part in parts)
    assert contents(store) == contents(matched)


def test_find_gives_the_old_answers_or_the_new_while_match_drops_a_recording(run, collection, tmp_path, monkeypatch):
    folder, store = few(collection, tmp_path, "song-1.mid", "take-1.ogg", "unrelated-1.ogg"), tmp_path / "store"
    run(*match(folder, store))
    read_blocks = StoredBlocks.__iter__

    def overtaken(blocks):
        monkeypatch.setattr(StoredBlocks, "__iter__", read_blocks)
        (folder / "audio/unrelated-1.ogg").unlink()
        mm.match(folder / "midi", folder / "audio", store)
        return read_blocks(blocks)

    monkeypatch.setattr(StoredBlocks, "__iter__", overtaken)
    found = mm.open_store(store).find(folder / "midi/song-1.mid").to_pylist()
    assert [(Path(row["audio_path"]).name, row["accepted"]) for row in found] == [("take-1.ogg", True)]


def test_a_store_keeps_a_stricter_setting_for_match_find_and_programs(told, run, store, collection):
    pipe, into = os.pipe()  # as the shell's <(...) gives, which can be read only once
    os.write(into, b"[rerank]\nmax_e_value = 1e-300")
    os.close(into)
    run("rerank", store, "--config", f"/dev/fd/{pipe}")
    assert "keeps the settings rerank.max_e_value = 1e-300" in told(*match(collection, store))
    with pytest.warns(UserWarning, match="keeps the settings"):
        mm.match(collection / "midi", collection / "audio", store)
    assert accepted(store) == []
    found = run("find", collection / "midi/song-1.mid", "--store", store, "--format", "json")
    assert not any(row["accepted"] for row in found)
    run(*match(collection, store), "--reset-settings")
    assert accepted(store) == DEMO_MATCHES


def test_what_may_only_be_unmounted_is_kept_and_said_and_a_deleted_file_is_dropped(told, run, collection, tmp_path):
    names = ("song-1.mid", "song-2.mid", "song-3.mid", "song-4.mid", "nas/deep/song-5.mid")
    folder, store = few(collection, tmp_path, *names) / "midi", tmp_path / "store"
    (folder / "song-3.mid").rename(tmp_path / "elsewhere.mid")
    (folder / "song-3.mid").symlink_to(tmp_path / "elsewhere.mid")
    second = few(collection, tmp_path / "usb", "song-6.mid") / "midi"
    (folder / "scans").mkdir()
    (folder / "scans/cover.jpg").write_bytes(b"\xff\xd8\xff")
    command = "hash-midi", folder, second, "--out", store
    run(*command)

    for name in ("nas/deep", "scans"):
        shutil.rmtree(folder / name)
    (folder / "nas/NOT MOUNTED.txt").write_text("mount me")
    for file in (tmp_path / "elsewhere.mid", second / "song-6.mid", folder / "song-4.mid"):
        file.unlink()
    assert f"3 of earlier runs are no longer there, such as {folder}/nas/deep/song-5.mid" in told(*command)
    assert sorted(Path(row["paths"][0]).stem[-1] for row in rows(store, "midis")) == list("12356")
    assert "3 gone and dropped" in run(*command, "--drop-missing")
    assert len(rows(store, "midis")) == 2


def test_in_cluster_mode_a_local_out_is_refused_unless_the_executors_see_it(
    run, spark, store, collection, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    monkeypatch.setattr(type(spark.sparkContext), "getConf", lambda _: {"spark.submit.deployMode": "cluster"})
    (tmp_path / "container").mkdir()
    monkeypatch.chdir(tmp_path / "container")
    assert "working folder is deleted" in run(*match(collection, "store"), status=2)
    assert "working folder is deleted" in run("export", store, "--out", "dataset", status=2)
    if os.path.isdir("/proc/self/cwd"):  # which is another folder in each process
        assert "executors do not see" in run(*match(collection, "/proc/self/cwd/store"), status=2)
    assert not os.listdir()
    assert "Nothing to do" in run(*match(collection, store))


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.ci_only) for seed in (2, 3, 4))])
def test_any_history_ends_in_a_clear_error_or_in_the_matches_of_a_fresh_run(run, collection, tmp_path, seed):
    rng, folder, store = random.Random(seed), tmp_path / "music", tmp_path / "store"
    waiting = ["a/song-3.mid", "b/take-3.ogg", "song-6.mid", "b/unrelated-1.ogg"]
    few(collection, folder, "song-1.mid", "take-1.ogg", "a/song-2.mid", "a/take-2.ogg", "b/song-4.mid", "take-4.ogg")
    (config := tmp_path / "a.toml").write_text(f"[search]\ntop_k = {seed + 1}\n[rerank]\nmax_e_value = 0.001")
    run(*match(folder, store), "--config", config)

    def some_file():
        return rng.choice(sorted(file for file in folder.rglob("*-[2-6].*")))

    def add():
        few(collection, folder, waiting.pop(rng.randrange(len(waiting))))

    def remove():
        some_file().unlink()

    def edit():
        (file := some_file()).write_bytes(file.read_bytes() + b"\0")

    def damage():
        state = stages(store)
        blocks = [kept["piece"] for side in ("hash-midi", "hash-audio") for kept in state[side]["blocks"]]
        places = ["midis", "recordings", "candidates", "matches", *state["search"]["rounds"], *blocks]
        place = rng.choice(places + state["rerank"]["verdicts"])
        parts = sorted((store / place).glob("part-*"), key=os.path.getsize)
        for part in parts[-1:]:
            rng.choice([Path.unlink, lambda file: flip_a_bit(file, rng.random())])(part)

    def export():  # `main` lets any error through that is not a clear one
        assert main(["export", str(store), "--out", str(tmp_path / "dataset")]) in (0, 1, 2)

    steps = [add, add, remove, edit, damage, damage, damage, export, lambda: run(*match(folder, store))]
    for _ in range(2):
        for step in rng.sample(steps, len(steps)):
            step()
    run(*match(folder, store), "--drop-missing")
    run(*match(folder, tmp_path / "fresh"), "--config", config)
    assert contents(store, ["matches"]) == contents(tmp_path / "fresh", ["matches"])
    assert DEMO_MATCHES[0] in accepted(store)
