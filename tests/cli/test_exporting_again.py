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
def test_every_song_of_an_album_is_exported(run, spark, collection, tmp_path):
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
    assert sum(float(gap["end_s"]) - float(gap["start_s"]) for gap in gaps if gap["side"] == "audio") < 10
    assert len(mm.windows(out, 10)) >= 6


@pytest.mark.ci_only
def test_sides_numbers_edits_and_labels_last_and_no_file_says_where_the_music_is(
    run, told, spark, collection, tmp_path, monkeypatch
):
    folder, store, out = tmp_path / "private", tmp_path / "store", tmp_path / "out"
    for side in ("midi", "audio"):
        shutil.copytree(collection / side, folder / side / "deep")
    later = (folder / "audio/deep/take-1.ogg").rename(tmp_path / "take-1.ogg")
    (folder / "midi/deep/broken.mid").write_text("<html>")
    run(*match(folder, store))
    export = "export", store, "--out", out, "--format", "musicnet"
    run(*export, "--test-share", 0.5)
    before = listed(out, "name", "split", "file")
    (edited := out / before[0]["file"]).write_text("mine")

    for file in folder.glob("midi/deep/song-*"):  # saved again
        file.write_bytes(file.read_bytes() + b"\0")
    later.rename(folder / "audio/deep/take-1.ogg")
    run(*match(folder, store))
    said = told(*export)
    assert listed(out, "name", "split", "file")[1:] == before
    assert (edited.read_text(), before[0]["file"] in said, "changed side" in said) == ("mine", True, False)
    assert "take-2.ogg from" in told(*export, "--test-share", int(before[0]["split"] == "train"))

    run("export", store, "--out", out)
    run("report", store, "--out", out / "report", "--sample", 1)
    assert {row["audio_path"][:10] for row in read_table(out / "metadata.csv", ("audio_path",))} == {"deep/take-"}
    assert ["deep/song-1.mid"] in json.loads((out / "md5_to_paths.json").read_text()).values()
    assert "deep/broken.mid" in (out / "report/index.html").read_text()
    assert not [file for file in out.rglob("*.*") if str(tmp_path.parent).encode() in file.read_bytes()]

    # After an upgrade, a disk that is not mounted costs no labels, and all others are made again.
    for module in ("aligning", "export_files", "export_tables"):
        monkeypatch.setattr(f"midimatch_spark.spark.runs.{module}.build_digest", lambda: "next")
    (folder / "audio/deep/take-3.ogg").unlink()
    files, tables = sorted(out.rglob("*")), contents(store, EXPORTED)
    assert "(4 aligned in this run)" in run(*export)
    assert (sorted(out.rglob("*")), contents(store, EXPORTED)) == (files, tables)
    assert f"could not be read again: {folder}/audio/deep/take-3.ogg" in told(*export)

    assert_parts_join_notes(mm.open_store(store))


def assert_parts_join_notes(store):
    columns = ["midi_id", "audio_id", "track", "channel", "program"]
    parts, notes = (
        {tuple(row.values()) for row in store.table(name, columns).to_pylist()} for name in ("parts", "notes")
    )
    assert parts
    assert parts <= notes


def test_a_released_stores_parts_count_from_0_when_read_and_after_the_next_run(run, told, spark, tmp_path):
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
