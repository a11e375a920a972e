"""What an export must not lose, change or give away."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from tables import contents, match, rows

import midimatch_spark as mm
from midimatch_spark.media.audio import RATE, load_audio, write_audio
from midimatch_spark.media.text import read_table
from midimatch_spark.store.shown_paths import from_root

RELEASED = Path(__file__).parents[1] / "spark/store-3"
EXPORTED = ("alignments", "notes", "chords", "parts")


def listed(out, *columns):
    return read_table(out / "manifest.csv", columns)


@pytest.mark.ci_only
def test_every_song_of_an_album_is_exported(run, collection, tmp_path):
    album = np.concatenate([load_audio(collection / f"audio/take-{n}.ogg") for n in (1, 2, 3)])
    write_audio(tmp_path / "album.flac", album, RATE)
    store, out = tmp_path / "store", tmp_path / "out"
    run("match", "--midi", collection / "midi", "--audio", tmp_path / "album.flac", "--out", store)
    run("export", store, "--out", out, "--format", "musicnet", "--best")
    assert sorted(row["midi_name"] for row in listed(out, "midi_name")) == [f"song-{n}.mid" for n in (1, 2, 3)]
    assert [row["best"] for row in rows(store, "alignments")] == [True] * 3

    [labels] = out.glob("*_labels/*.csv")
    starts_s = np.array([int(row["start_time"]) for row in read_table(labels, ("start_time",))]) / 44100
    assert (np.diff(starts_s) >= 0).all()
    assert np.histogram(starts_s, 9, (0, 90))[0].min() > 20
    gaps = read_table(out / "left_out" / labels.name, ("side", "start_s", "end_s"))
    edges_s = np.array([float(gap[edge]) for gap in gaps if gap["side"] == "audio" for edge in ("start_s", "end_s")])
    assert (np.diff(edges_s) >= 0).all()
    assert (edges_s[1::2] - edges_s[::2]).sum() < 10
    assert len(mm.windows(out, 10)) >= 6


@pytest.mark.ci_only
def test_sides_numbers_and_edits_last_when_files_are_added_and_saved_again(run, told, collection, tmp_path):
    folder, store, out = tmp_path / "music", tmp_path / "store", tmp_path / "out"
    shutil.copytree(collection, folder)
    later = (folder / "audio/take-1.ogg").rename(tmp_path / "take-1.ogg")
    run(*match(folder, store))
    export = "export", store, "--out", out, "--format", "musicnet"
    run(*export, "--test-share", 0.5)
    before = listed(out, "name", "split", "file")
    (edited := out / before[0]["file"]).write_text("mine")

    for file in folder.glob("midi/song-*"):
        file.write_bytes(file.read_bytes() + b"\0")
    later.rename(folder / "audio/take-1.ogg")
    run(*match(folder, store))
    said = told(*export, "--test-share", 0.5)
    assert listed(out, "name", "split", "file")[1:] == before
    assert (edited.read_text(), before[0]["file"] in said, "changed side" in said) == ("mine", True, False)
    assert "take-2.ogg from" in told(*export, "--test-share", int(before[0]["split"] == "train"))


@pytest.fixture
def small(run, collection, tmp_path):
    """A store of two pairs and a reject, which lie in subfolders."""
    for name in ("midi/song-1.mid", "midi/song-2.mid", "audio/take-1.ogg", "audio/take-2.ogg"):
        (deep := (tmp_path / name).with_name("deep")).mkdir(parents=True, exist_ok=True)
        shutil.copy(collection / name, deep)
    (tmp_path / "midi/deep/broken.mid").write_text("<html>")
    run(*match(tmp_path, tmp_path / "store"))
    return tmp_path / "store"


@pytest.mark.ci_only
def test_no_file_that_people_publish_says_where_the_music_is(run, small, tmp_path):
    out = tmp_path / "out"
    for layout in ("lakh", "musicnet"):
        run("export", small, "--out", out, "--format", layout)
    run("report", small, "--out", out / "report", "--sample", 1)
    assert not [file for file in out.rglob("*.*") if str(tmp_path.parent).encode() in file.read_bytes()]
    assert read_table(out / "metadata.csv", ("audio_path",))[0] == {"audio_path": "deep/take-1.ogg"}
    assert ["deep/song-1.mid"] in json.loads((out / "md5_to_paths.json").read_text()).values()
    assert "deep/broken.mid" in (out / "report/index.html").read_text()


@pytest.mark.ci_only
def test_an_upgrade_makes_the_labels_again_and_keeps_those_of_a_disk_that_is_not_mounted(
    run, told, small, tmp_path, monkeypatch
):
    export = "export", small, "--out", tmp_path / "out", "--format", "musicnet"
    run(*export)
    assert_parts_join_notes(mm.open_store(small))
    files, tables = sorted(tmp_path.glob("out/**/*")), contents(small, EXPORTED)
    for module in ("aligning", "export_files", "export_tables"):
        monkeypatch.setattr(f"midimatch_spark.runs.{module}.build_digest", lambda: "next")
    (tmp_path / "audio/deep/take-2.ogg").unlink()
    assert "(1 aligned in this run)" in run(*export)
    assert (sorted(tmp_path.glob("out/**/*")), contents(small, EXPORTED)) == (files, tables)
    assert f"could not be read again: {tmp_path}/audio/deep/take-2.ogg" in told(*export)


def assert_parts_join_notes(store):
    columns = ["midi_id", "audio_id", "track", "channel", "program"]
    parts, notes = (
        {tuple(row.values()) for row in store.table(name, columns).to_pylist()} for name in ("parts", "notes")
    )
    assert parts
    assert parts <= notes


def test_a_released_stores_parts_count_from_0_when_read_and_after_the_next_run(run, told, tmp_path):
    store, query = shutil.copytree(RELEASED, tmp_path / "store"), "select min(channel) n from parts"
    for migrated in (False, True):
        assert min(row["channel"] for row in rows(store, "parts")) == (0 if migrated else 1)
        assert_parts_join_notes(mm.open_store(store))
        assert run("sql", store, query, "--format", "json") == [{"n": 0}]
        assert ("parts now counts" in told("rerank", store)) != migrated
    assert len(rows(store, "parts")) == len(rows(RELEASED, "parts"))


@pytest.mark.parametrize(
    ("root", "path", "shown"),
    [
        ("/home/me/midi", "/home/me/midi/a/b.mid", "a/b.mid"),
        ("/home/me/b.mid", "/home/me/b.mid", "b.mid"),
        ("/home/me/all.zip", "/home/me/all.zip!/a/b.mid", "all.zip!/a/b.mid"),
        ("/home/me/m*/*.mid", "/home/me/midi/b.mid", "midi/b.mid"),
        ("s3a://bucket/midi/", "s3a://bucket/midi/b.mid", "b.mid"),
    ],
)
def test_a_path_is_shown_from_the_path_that_it_was_found_under(root, path, shown):
    assert from_root(path, root) == shown


def test_a_new_pair_adds_to_the_tables_and_a_lost_one_leaves_them(run, collection, tmp_path):
    folder, store, out = tmp_path / "music", tmp_path / "store", tmp_path / "out"
    shutil.copytree(collection, folder)
    later = (folder / "midi/song-1.mid").rename(tmp_path / "song-1.mid")
    run(*match(folder, store))
    run("export", store, "--out", out)
    before = contents(store, EXPORTED)
    parts = set((store / "notes").glob("part-*"))

    added = Path(shutil.copy(later, folder / "midi"))
    run(*match(folder, store))
    run("export", store, "--out", out)
    assert parts < set((store / "notes").glob("part-*"))
    grown = contents(store, EXPORTED)
    shutil.rmtree(store / "alignments")
    shutil.rmtree(store / "notes")
    run("export", store, "--out", out)
    assert contents(store, EXPORTED) == grown

    added.unlink()
    run(*match(folder, store))
    run("export", store, "--out", out)
    assert contents(store, EXPORTED) == before
