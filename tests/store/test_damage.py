"""Bits that flip, and a writer that gets in a reader's way. Nothing here starts Spark."""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import flip_a_bit

import midimatch_spark as mm
from midimatch_spark.store import checksums
from midimatch_spark.store.store import Store

RELEASED = Path(__file__).parents[1] / "spark/store-3"


@pytest.fixture
def released(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "store"))


def write_again(folder, table):
    store = Store(str(folder))
    with store.writing():
        store.publish_piece(table, store.write_arrow(store.arrow(table)))


def test_a_bit_that_flips_anywhere_in_a_table_is_named(released):
    write_again(released, "matches")
    [part] = (released / "matches").glob("part-*")
    whole = part.read_bytes()
    for step in range(200):
        flip_a_bit(part, step / 200)
        with pytest.raises(mm.InputError, match=f"{part}: cut short or damaged. To rebuild matches"):
            mm.open_store(released).table("matches", "log_odds")
        part.write_bytes(whole)


@pytest.mark.parametrize("quick_bytes", [0, 1 << 30], ids=["a large table", "a small one"])
def test_a_flipped_value_of_a_released_store_is_never_read(released, monkeypatch, quick_bytes):
    monkeypatch.setattr(checksums, "_QUICK_BYTES", quick_bytes)
    [part] = (released / "matches").glob("part-*")
    column = pq.read_metadata(part).row_group(0).column(pq.ParquetFile(part).schema.names.index("log_odds"))
    flip_a_bit(part, (column.data_page_offset + column.total_compressed_size - 2.5) / part.stat().st_size)
    with pytest.raises(mm.InputError, match=f"{part}: cut short or damaged"):
        mm.open_store(released).table("matches")


def test_a_bit_that_flips_in_the_stores_hasher_is_named(released, collection):
    flip_a_bit(released / "_work/hasher.safetensors")
    with pytest.raises(mm.InputError, match=r"hasher\.safetensors is damaged"):
        mm.open_store(released).find(collection / "midi/song-1.mid")


@pytest.mark.parametrize("name", ["mine.parquet", "notes.txt", f"part-00000-{'0' * 36}-c000.snappy.parquet"])
def test_a_table_that_holds_a_users_file_is_not_replaced(released, name):
    write_again(released, "rejects")
    pq.write_table(pq.read_table(released / "rejects"), released / "rejects" / name)
    before = sorted((released / "rejects").iterdir())
    with pytest.raises(mm.InputError, match=f"holds what midimatch did not write, such as {name}"):
        write_again(released, "rejects")
    assert sorted((released / "rejects").iterdir()) == before


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_file_that_was_edited_under_its_own_name_is_set_aside(released, has_checksums):
    if has_checksums:
        write_again(released, "rejects")
    [part] = (released / "rejects").glob("part-*")
    pq.write_table(pa.table({"mine": [1]}), part)
    with (store := Store(str(released))).writing():
        store.publish_piece("rejects", store.write_arrow(pq.read_table(RELEASED / "rejects")))
    assert pq.read_table(released / "_work/altered/rejects" / part.name).to_pylist() == [{"mine": 1}]
