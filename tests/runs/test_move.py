"""The stores of earlier releases open whole, move to today's hasher if theirs is retired, and grow."""

import hashlib
import json
import shutil
from contextlib import suppress
from itertools import count

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import DEMO_MATCHES, FROZEN, MAIN, accepted, contents, rows

import midimatch_spark as mm
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.store.storage import LocalStorage

SIZES = {1: [6, 7, 42, 42, 0], 2: [7, 8, 56, 56, 0], 3: [7, 8, 56, 56, 0]}


def copy_of(release, folder):
    return shutil.copytree(FROZEN[release], folder / "store")


def change_manifest(store, change):
    manifest = json.loads((store / "midimatch.json").read_text())
    change(manifest)
    (store / "midimatch.json").write_text(json.dumps(manifest))


def change_batch(store, stage, change):
    """Forge the rows of a side's only batch."""
    [batch] = json.loads((store / "midimatch.json").read_text())["stages"][stage]["batches"]
    for part in (store / batch["piece"]).glob("part-*"):
        table = pq.read_table(part)
        pq.write_table(pa.Table.from_pylist(list(map(change, table.to_pylist())), table.schema), part)


def at(folder):
    """A change that points each path into a folder. The files that the stores were made from may be anywhere."""
    return lambda row: row | {name: f"{folder}/{row[name].rpartition('/')[2]}" for name in ("file", "path")}


@pytest.mark.parametrize("release", FROZEN)
def test_a_store_opens_whole_as_it_is_and_then_grows_with_its_matches(engine, run, told, collection, tmp_path, release):
    store = copy_of(release, tmp_path)
    change_batch(store, "hash-audio", at(tmp_path / "unmounted"))
    assert [len(mm.open_store(store).table(name)) for name in MAIN] == SIZES[release]
    assert run("sql", store, "select count(*) n from matches", "--format", "json") == [{"n": SIZES[release][3]}]
    assert not list(store.glob("earlier-*"))

    (tmp_path / "new.mid").write_bytes((collection / "midi/song-1.mid").read_bytes() + b"\0")
    said = told("hash-midi", tmp_path / "new.mid", "--out", store, "--hasher", "default")
    assert ("moves to default" in said, "could not be read again" in said) == (release < 3, release < 3)
    midis = 1 if release < 3 else SIZES[release][0] + 1  # a move has searched the others, by today's method
    assert f"({midis * SIZES[release][1]} searched" in run("search", store)
    assert "moves" not in told("rerank", store)
    assert accepted(store) == sorted([("new.mid", "take-1.ogg", 0), *accepted(FROZEN[release])])
    assert {row["audio_id"] for row in rows(store, "recordings")} == {
        row["audio_id"] for row in rows(FROZEN[release], "recordings")
    }
    assert [contents(earlier) for earlier in store.glob("earlier-*")] == [contents(FROZEN[release])] * (release < 3)


def test_recordings_that_are_still_there_get_the_hashes_of_a_new_store(told, matched, collection, tmp_path):
    store = copy_of(1, tmp_path)
    ids = {row["paths"][0]: row["audio_id"] for row in rows(matched, "recordings")}  # an encoder's output varies
    change_batch(store, "hash-audio", lambda row: (moved := at(collection / "audio")(row)) | {"id": ids[moved["path"]]})
    assert "could not be read again" not in told("rerank", store)
    assert contents(store, ["recordings"]) == contents(matched, ["recordings"])
    assert accepted(store) == DEMO_MATCHES


def test_a_move_that_is_cut_short_at_any_save_is_finished_by_the_next_command(run, collection, tmp_path, monkeypatch):
    store = copy_of(2, tmp_path)
    change_manifest(store, lambda manifest: manifest["stages"].update(export={"sides": {"0.1 0": {"a": "test"}}}))
    write = LocalStorage.write
    for tries in count(1):  # each run gets one save further than it needs to repeat
        saves = []

        def dying(storage, name, data, saves=saves, most=1 + tries // 2):
            if name == "midimatch.json" and len(saves) == most:
                raise SystemExit
            saves += [name] * (name == "midimatch.json")
            write(storage, name, data)

        with monkeypatch.context() as patch, suppress(SystemExit):
            patch.setattr(LocalStorage, "write", dying)
            [found] = run("find", collection / "midi/song-2.mid", "--store", store, "--top", 1, "--format", "json")
            break
        assert [len(mm.open_store(store).table(name)) for name in MAIN] == SIZES[2]
    assert tries > 5
    assert (found["audio_path"][-10:], found["accepted"]) == ("take-2.ogg", True)
    assert accepted(store) == accepted(FROZEN[2])
    assert json.loads((store / "midimatch.json").read_text())["stages"]["export"]["sides"] == {"0.1 0": {"a": "test"}}


def test_a_file_that_is_needed_and_missing_is_named_and_nothing_is_lost(run, collection, tmp_path):
    store = copy_of(2, tmp_path)
    change_batch(store, "hash-audio", at(tmp_path / "gone"))
    change_batch(store, "hash-audio", lambda row: row | {"features": None} if "take-1" in row["path"] else row)
    assert f"such as {tmp_path}/gone/take-1.ogg" in run("rerank", store, status=2)
    assert contents(store) == contents(FROZEN[2])
    run("hash-midi", collection / "midi/song-2.mid", "--out", store, "--drop-missing")
    assert accepted(store) == [match for match in accepted(FROZEN[2]) if match[1] != "take-1.ogg"]


@pytest.mark.ci_only
def test_a_store_with_a_users_own_earlier_weights_moves_only_to_their_conversion(run, collection, tmp_path):
    store = copy_of(2, tmp_path)
    weights = parse_weights((file := store / "_work/hasher.safetensors").read_bytes(), "hasher")
    weights.about["threshold"] = 0.6
    weights.save(file)
    digest = hashlib.sha256(file.read_bytes()).hexdigest()[:16]
    change_manifest(store, lambda manifest: manifest.update(hasher={"name": "mine.safetensors", "digest": digest}))
    add = "hash-midi", collection / "midi/song-2.mid", "--out", store
    for flags in ([], ["--hasher", "default"]):
        assert f"midimatch train --start {store}/_work/hasher.safetensors" in run(*add, *flags, status=2)
    run("train", "--start", store / "_work/hasher.safetensors", "--out", tmp_path / "new.safetensors")
    run(*add, "--hasher", tmp_path / "new.safetensors")
    assert json.loads((store / "midimatch.json").read_text())["hasher"]["name"] == str(tmp_path / "new.safetensors")
    assert accepted(store) == accepted(FROZEN[2])
