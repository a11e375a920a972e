"""viewfs is a scheme that only Hadoop reads."""

import shutil
from pathlib import Path
from unittest.mock import Mock

import msd_files
import pyarrow as pa
import pytest
from tables import accepted, contents, rows

import midimatch_spark as mm
from midimatch_spark.engines.spark.engine import SparkEngine
from midimatch_spark.engines.spark.hadoop import HadoopFiles
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.sources.items import content_id
from midimatch_spark.stages.pairs import map_recordings
from midimatch_spark.store.damage import DamagedFile


@pytest.fixture
def mount(spark, tmp_path):
    """The URI of `tmp_path`."""
    table = f"table{abs(hash(tmp_path))}"
    spark._jsc.hadoopConfiguration().set(f"fs.viewfs.mounttable.{table}.link./top", tmp_path.as_uri())
    return f"viewfs://{table}/top"


def test_any_name_is_read_into_a_store_there_and_a_second_run_replaces_its_table(
    run, mount, collection, matched, tmp_path
):
    folder = shutil.copytree(collection / "midi", tmp_path / "in [1]")
    names = ["_1.mid", "a [2] {a,b} 100% +é.mid", "all.tar.gz!/3.mid", "song-4.mid", "song-5.mid", "song-6.mid"]
    for number in (1, 2):
        (folder / f"song-{number}.mid").rename(folder / names[number - 1])
    packed = (folder / "song-3.mid").rename(tmp_path / "3.mid").read_bytes()
    (folder / "empty.mid").touch()
    command = "hash-midi", f"{mount}/in [1]", "--out", f"{mount}/store"
    run(*command)
    (folder / "all.tar.gz").write_bytes(msd_files.tarred({"3.mid": packed}))
    assert "7 found = 6 hashed, 0 copies, 1 rejected, 0 skipped (1 read" in run(*command)
    found = sorted(row["paths"][0] for row in rows(tmp_path / "store", "midis"))
    assert found == [f"{mount}/in [1]/{name}" for name in names]
    assert contents(tmp_path / "store", ["midis"], ("batch", "paths")) == contents(
        matched, ["midis"], ("batch", "paths")
    )


@pytest.mark.ci_only
@pytest.mark.parametrize(
    "ending",
    [b"", b"\xff\xff\xff\xffPAR1", b"\xff\xff\xff\x7fPAR1", b"\x40\0\0\0PAR1"],
    ids=["any bytes", "footer is too large", "footer starts before the file", "footer is noise"],
)
def test_a_part_that_is_cut_short_is_named_and_rebuilt_there_too(run, mount, tmp_path, ending):
    store = shutil.copytree(Path(__file__).with_name("store-3"), tmp_path / "store")
    run("search", store)  # by today's method
    [part] = (store / "candidates").glob("part-*")
    part.write_bytes(part.read_bytes()[:300] + ending)
    assert f"{part.name}: cut short" in run("sql", f"{mount}/store", "select * from candidates", status=2)
    assert "(0 searched" in run("search", f"{mount}/store")
    assert len(rows(store, "candidates")) == 56


def test_the_one_damaged_part_of_many_is_named_and_no_sound_one_is_blamed(spark, mount, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name("store-3"), tmp_path / "store")
    [part] = (folder / "candidates").glob("part-*")
    for name in "abc":
        HadoopFiles(spark, mount).put(f"{mount}/store/{name}.parquet", part.read_bytes())
    (folder / "b.parquet").write_bytes(part.read_bytes()[:300])  # so Hadoop's own checksum fails too
    store = WorkingStore(f"{mount}/store", mm.Settings())
    with pytest.raises(DamagedFile, match=r"b\.parquet: cut short"):
        store.count(["a.parquet", "b.parquet", "c.parquet"])
    monkeypatch.setattr(SparkEngine, "read", Mock(side_effect=ConnectionError))
    with pytest.raises(ConnectionError):
        store.count(["a.parquet", "c.parquet"])


def test_a_file_that_is_deleted_after_the_listing_is_a_reject(spark, mount, collection, tmp_path):
    for name in ("a.mid", "b.mid"):
        shutil.copy(collection / "midi/song-1.mid", tmp_path / name)
    files = mm.list_files(spark, f"{mount}/*.mid", "midi")
    (tmp_path / "b.mid").unlink()
    statuses = {
        row.path[len(mount) + 1]: row.status for row in mm.hash_files(files, "midi", mm.load_hasher()).collect()
    }
    assert statuses == {"a": "hashed", "b": "rejected"}


def test_a_file_that_can_never_be_read_is_a_reject(spark, mount, collection, tmp_path):
    for name in ("a.mid", "b.mid"):
        HadoopFiles(spark, mount).put(f"{mount}/{name}", (collection / "midi/song-1.mid").read_bytes())
    with open(tmp_path / "b.mid", "r+b") as file:
        file.write(b"no longer what Hadoop's checksum says")
    hashed = mm.hash_files(mm.list_files(spark, f"{mount}/[ab].mid", "midi"), "midi", mm.load_hasher()).collect()
    assert {row.path[-5]: (row.reason or "")[:20] for row in hashed} == {"a": "", "b": "could not be fetched"}


def test_a_name_that_hadoop_cannot_list_is_named(spark, mount, tmp_path):
    (tmp_path / "c: [1].mid").touch()
    with pytest.raises(mm.InputError, match=r"the name c: \[1\].mid"):
        mm.list_files(spark, mount, "midi")


def test_recordings_are_fetched_for_later_work(spark, mount, collection, tmp_path):
    sound = shutil.copy(collection / "audio/take-1.ogg", tmp_path / "a.ogg").read_bytes()
    (tmp_path / "b.tgz").write_bytes(msd_files.tarred({"b.ogg": sound}))
    paths = pa.table({"audio_path": [f"{mount}/{name}" for name in ("a.ogg", "b.tgz!/b.ogg", "c.ogg")]})
    engine = SparkEngine(lambda: spark)
    done = map_recordings(engine, msd_files.ids_seen, "audio_path string, seen string", paths, mm.load_hasher(), 60)
    assert [row.seen for row in sorted(done.collect())] == [content_id(sound), content_id(sound), None]


def test_an_earlier_store_moves_there(run, mount, tmp_path):
    store = shutil.copytree(Path(__file__).with_name("store-2"), tmp_path / "store")
    before = accepted(store)
    run("rerank", f"{mount}/store")
    assert (accepted(store), [accepted(earlier) for earlier in store.glob("earlier-*")]) == (before, [before])


def test_the_embedded_engine_hands_over_to_spark_for_a_uri(run, mount, collection, tmp_path):
    shutil.copy(collection / "audio/take-1.ogg", tmp_path)
    (tmp_path / "a.toml").write_text("[engine]\nname = 'embedded'")
    flags = "--config", tmp_path / "a.toml"
    run(
        "match",
        "--midi",
        collection / "midi/song-1.mid",
        "--audio",
        f"{mount}/take-1.ogg",
        "--out",
        tmp_path / "s",
        *flags,
    )
    assert run("export", tmp_path / "s", "--out", tmp_path / "out", *flags).startswith("1 pairs")
