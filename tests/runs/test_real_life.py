"""Stores that are moved, damaged or old."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import FROZEN, MAIN, contents, match, rows

import midimatch_spark as mm
from midimatch_spark.cli import main
from midimatch_spark.runs.rejects import check_most_were_read
from midimatch_spark.sources.remote import UNFETCHED
from midimatch_spark.store.store import Store

RELEASED = FROZEN[3]


@pytest.fixture
def frozen(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "store"))


def rewrite(table, change):
    [part] = table.glob("part-*")
    pq.write_table(change(pq.read_table(part)), part)


def test_after_a_move_the_paths_that_exist_are_used_and_the_others_can_be_dropped(run, collection, tmp_path, capsys):
    old, new = tmp_path / "a", tmp_path / "b"  # the old paths sort first
    for file in ("midi/song-2.mid", "audio/take-2.ogg", "audio/unrelated-1.ogg"):
        (old / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(collection / file, old / file)
    run(*match(old, old / "store"))
    old.rename(new)
    (new / "audio/unrelated-1.ogg").unlink()
    shutil.copy(new / "audio/take-2.ogg", new / "audio/z.ogg")

    assert main(list(map(str, match(new, new / "store")))) == 0
    printed = capsys.readouterr()
    assert "1 found = 1 hashed, 0 copies" in printed.out
    assert f"2 of earlier runs are no longer there, such as {old}/audio/take-2.ogg" in printed.err
    [pair] = [row for row in rows(new / "store", "matches") if row["accepted"]]
    assert (pair["midi_path"], pair["audio_path"]) == (f"{new}/midi/song-2.mid", f"{new}/audio/take-2.ogg")
    assert len(rows(new / "store", "recordings")) == 2  # one may be on a disk that is not mounted

    assert "2 gone and dropped" in run("hash-audio", new / "audio", "--out", new / "store", "--drop-missing")
    assert len(rows(new / "store", "recordings")) == 1
    (new / "audio/take-2.ogg").unlink()
    assert run("export", new / "store", "--out", new / "out").startswith("1 pairs")


def test_damaged_and_lost_tables_are_named_and_rebuilt_from_the_finished_work(engine, run, frozen):
    run("rerank", frozen)  # today's judge says otherwise than that release's
    before = contents(frozen, MAIN, without=())
    [part] = (frozen / "candidates").glob("part-*")
    part.write_bytes(part.read_bytes()[:300])
    rewrite(frozen / "recordings", lambda table: table.slice(3))
    for table in ("matches", "rejects"):
        shutil.rmtree(frozen / table)
    assert run("sql", frozen, "select count(*) n from midis", "--format", "json") == [{"n": 7}]
    assert f"{part}: cut short" in run("sql", frozen, "select * from Candidates", status=2)
    assert f"midimatch rerank {frozen}" in run("sql", frozen, "select * from recordings", status=2)

    assert "(0 pairs aligned" in run("rerank", frozen)
    assert contents(frozen, MAIN, without=()) == before
    assert "Nothing to do" in run("rerank", frozen)


def test_rerank_on_a_stores_tables_says_what_they_lack(spark):
    tables = (spark.read.parquet(str(RELEASED / name)) for name in ("candidates", "midis", "recordings"))
    with pytest.raises(mm.InputError, match=r"`midis` has no column features.*midimatch rerank"):
        mm.rerank(*tables, mm.load_hasher())


@pytest.mark.parametrize(("unfetched", "outcome"), [(9, nullcontext()), (10, pytest.raises(mm.MidimatchError))])
def test_a_run_stops_if_most_files_could_not_be_fetched(frozen, unfetched, outcome):
    reasons = [UNFETCHED] * unfetched + ["no audio"] * (10 - unfetched)
    shutil.rmtree(frozen / "rejects")
    pq.write_to_dataset(
        pa.table({"path": ["a"] * 10, "stage": ["hash-audio"] * 10, "reason": reasons}), frozen / "rejects"
    )
    store = Store(str(frozen))
    store.manifest.hash_audio.counts |= {"found": 18, "rejected": 10}
    with outcome:
        check_most_were_read(store, "audio")
