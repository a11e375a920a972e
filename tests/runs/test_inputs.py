import hashlib
import io
import json
import shutil

import pyarrow as pa
import pytest
import soundfile
from msd_files import hdf5, ids_seen, spotify, tarred, track
from tables import FROZEN, contents, rows

from midimatch_spark import load_hasher
from midimatch_spark.cli import main
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.stages import listing
from midimatch_spark.stages.pairs import map_recordings

TAGGED = "preview TRXYZ0123456789ABC.wav"


@pytest.fixture(scope="module")
def mixed(collection, tmp_path_factory):
    """A folder of audio and analyses in every form, and its store."""
    folder = tmp_path_factory.mktemp("mixed") / "Help!"
    samples, rate = soundfile.read(collection / "audio/take-1.ogg")
    with soundfile.SoundFile(tagged := io.BytesIO(), "w", rate, 1, "DOUBLE", format="WAV") as file:
        file.artist, file.title = "A Band", "A Song"
        file.write(samples)  # several chunks long
    members = {
        "A/1.h5": hdf5(track(1)),
        "A/2.h5": hdf5(track(2)),
        "A/._2.h5": b"\0\5\x16\7",
        "in.h5": hdf5(track(5), track(6)),
    }
    files = {
        "1.h5": hdf5(track(1)),
        "A.tar.gz": tarred(members | {TAGGED: tagged.getvalue()}),
        "many.h5": hdf5(track(2), track(3), track(9, segments=2)),
        "4.json": spotify(track(4), wrapped=True),
        "summary.h5": hdf5(track(1), track(2), arrays=()),
        "package.json": b'{"name": "x"}',
        "failed.mp3": b'{"error": 404}',
    }
    folder.mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    shutil.copy(collection / "audio/take-2.ogg", folder)
    assert main(["hash-audio", str(folder), "--out", str(folder.parent / "store")]) == 0
    return folder, folder.parent / "store"


def test_audio_and_analyses_share_a_store_and_a_track_is_one_row_wherever_it_lies(mixed):
    folder, store = mixed
    found = {
        tuple(path.removeprefix(f"{folder}/") for path in row["paths"]): (
            row["kind"],
            row["track_id"],
            row["artist"],
            row["title"],
        )
        for row in rows(store, "recordings")
    }
    assert found == {
        ("1.h5", "A.tar.gz!/A/1.h5"): ("analysis", *track(1)[5:8]),
        ("A.tar.gz!/A/2.h5", f"many.h5!/{track(2).track_id}"): ("analysis", *track(2)[5:8]),
        (f"many.h5!/{track(3).track_id}",): ("analysis", *track(3)[5:8]),
        ("4.json",): ("analysis", None, None, None),
        **{(f"A.tar.gz!/in.h5!/{track(n).track_id}",): ("analysis", *track(n)[5:8]) for n in (5, 6)},
        (f"A.tar.gz!/{TAGGED}",): ("audio", "TRXYZ0123456789ABC", "A Band", "A Song"),
        ("take-2.ogg",): ("audio", None, None, None),
    }
    assert {row["path"].removeprefix(f"{folder}/"): row["reason"][:9] for row in rows(store, "rejects")} == {
        "summary.h5": "a summary",
        f"many.h5!/{track(9).track_id}": "too short",
        "failed.mp3": "no audio ",
    }
    assert json.loads((store / "midimatch.json").read_text())["stages"]["hash-audio"]["counts"]["skipped"] == 2


def test_an_unpacked_archive_is_finished_after_a_failure_without_being_read_again(
    engine, run, mixed, tmp_path, monkeypatch
):
    folder, store = mixed
    monkeypatch.setattr(listing, "TYPICAL_BYTES", {"audio": 1000})  # so that the tar counts as large
    (tmp_path / "a.toml").write_text("[hash]\nfiles_per_checkpoint = 3")
    command = ["hash-audio", folder / "A.tar.gz", "--out", tmp_path / "s", "--config", tmp_path / "a.toml"]
    save = WorkingStore.save

    def filling(store):
        if len(store.manifest.hash_audio.batches) == 2:
            raise OSError(28, "No space left on device")
        save(store)

    with monkeypatch.context() as patch:
        patch.setattr(WorkingStore, "save", filling)
        assert "disk is full" in run(*command, status=1)
    assert "6 found = 5 hashed, 0 copies, 0 rejected, 1 skipped (0 read" in run(*command)
    in_place = contents(store, ["recordings"], ("batch", "paths"))["recordings"]
    assert all(row in in_place for row in contents(tmp_path / "s", ["recordings"], ("batch", "paths"))["recordings"])
    assert len(list((tmp_path / "s/_work").glob("piece-*"))) == 2  # the two batches, and no unpacked member


def test_work_gets_each_recordings_own_file_and_a_reason_if_it_has_changed(mixed, engine):
    folder, store = mixed
    ids = {path: row["audio_id"] for row in rows(store, "recordings") for path in row["paths"]}
    failing = {
        f"{folder}/A.tar.gz!/no.h5": "no longer",
        f"{folder}/no.zip!/a.mp3": "the file ",
        f"{folder}/4.json": "changed s",
    }
    asked = ids | dict.fromkeys(failing, "0")
    frame = pa.table({"audio_path": list(asked) * 2, "audio_id": list(asked.values()) * 2})

    schema = "audio_path string, seen string, reason string"
    done = engine.stream(map_recordings(engine, ids_seen, schema, frame, load_hasher(), 60))
    assert sorted((row["audio_path"], row["seen"] or row["reason"][:9]) for row in done) == sorted(
        [*(ids | failing).items()] * 2
    )
    assert ids[f"{folder}/take-2.ogg"] == hashlib.md5((folder / "take-2.ogg").read_bytes()).hexdigest()


def test_identify_and_duplicates_leave_analyses_out(engine, run, mixed, collection, tmp_path):
    folder, store = mixed[0], shutil.copytree(mixed[1], tmp_path / "store")
    (tmp_path / "a.toml").write_text("[identify]\nspark_from = 1")
    queries = [collection / "audio/take-1.ogg", folder / "1.h5", folder / "package.json"]
    for flags in ([], ["--config", tmp_path / "a.toml"]):
        hit, refused = run("identify", *queries, "--store", store, "--format", "json", *flags)
        assert hit["audio_path"].endswith(TAGGED)
        assert "an analysis, which has no samples" in refused["reason"]
    assert run("duplicates", store, "--format", "json") == []


def test_an_older_store_has_the_new_columns(engine, run):
    store = FROZEN[1]
    query = "select distinct kind, r.track_id, artist, title, m.track_id in_match, e_value from recordings r, matches m"
    [row] = run("sql", store, query, "--format", "json")
    assert row == dict.fromkeys(row) | {"kind": "audio"}
