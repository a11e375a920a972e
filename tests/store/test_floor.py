"""The store as Arrow. Nothing here starts Spark."""

import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from midimatch_spark import InputError
from midimatch_spark.store.paths import first_present
from midimatch_spark.store.store import Store

FROZEN = [Path(__file__).parents[1] / f"spark/store-{n}" for n in (1, 2)]
WITHOUT_SPARK = """
import sys
sys.modules["pyspark"] = sys.modules["py4j"] = None
import midimatch_spark as mm
from midimatch_spark.cli import main
from midimatch_spark.media.midi import load_midi
from midimatch_spark.store.store import Store

path, midi, audio = sys.argv[1:]
store, file = Store(path).existing(), mm.load_hasher(f"{path}/_work/hasher.safetensors")
assert store.arrow("matches").num_rows == 56
assert len(file.hasher.hash_midi(load_midi(midi)).hashes) in map(len, store.arrow("midis")["hashes"])
judged = mm.align(midi, audio, hasher=file)
assert (judged.accepted, judged.semitones) == (True, 2)
assert main(["identify", audio, "--store", path]) == 0
"""


@pytest.fixture(params=FROZEN, ids=["52f63b1", "a1464a2"])
def frozen(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "store"))


def test_a_store_is_read_a_file_hashed_and_a_pair_judged_where_pyspark_cannot_be_imported(collection):
    files = [collection / "midi/song-2.mid", collection / "audio/take-2.ogg"]
    printed = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_SPARK, FROZEN[0].with_name("store-3"), *files], text=True
    )
    assert printed.count("take-2.ogg") == 2


def test_the_columns_that_an_old_store_lacks_are_filled_in(tmp_path):
    folder, track = shutil.copytree(FROZEN[0], tmp_path / "store"), "TRAXLZU12903D05F94"
    [part] = (folder / "recordings").glob("part-*")
    table = pq.read_table(part)
    paths = [[f"/{track}/a.mp3"]] * 6 + [["/a.mp3", f"/x/{track}.mp3"]]
    pq.write_table(table.set_column(table.column_names.index("paths"), "paths", pa.array(paths)), part)
    store = Store(str(folder))
    rows = store.arrow("recordings", ["track_id", "kind", "title"], ("kind", ["audio"])).to_pydict()
    assert rows == {"track_id": [None] * 6 + [track], "kind": ["audio"] * 7, "title": [None] * 7}
    assert store.arrow("recordings", ["kind"], ("kind", ["analysis"])).num_rows == 0
    assert store.arrow("matches").schema.field("e_value").type == pa.float64()


def test_a_part_that_is_cut_short_is_named_and_the_other_tables_are_read(frozen):
    [part] = (frozen / "matches").glob("part-*")
    part.write_bytes(part.read_bytes()[:-100])
    with pytest.raises(InputError, match=f"{part}: cut short.*`midimatch rerank {frozen}`"):
        Store(str(frozen)).arrow("matches")
    assert Store(str(frozen)).arrow("candidates").num_rows >= 42


def test_a_part_that_is_garbled_within_is_named(frozen):
    [part] = (frozen / "midis").glob("part-*")
    part.write_bytes(b"PAR1" + b"\xff" * 500 + part.read_bytes()[504:])
    with pytest.raises(InputError, match=f"{part}: cut short or damaged"):
        Store(str(frozen)).arrow("midis")


@pytest.mark.parametrize("table", ["midis", "recordings", "candidates", "matches"])
def test_lost_rows_are_noticed_against_the_manifest(frozen, table):
    [part] = (frozen / table).glob("part-*")
    pq.write_table(pq.read_table(part).slice(1), part)
    with pytest.raises(InputError, match=f"{table}: has .* rows, and should have .* To rebuild {table}, run"):
        Store(str(frozen)).arrow(table)


def test_the_first_copy_that_exists_is_chosen(tmp_path):
    (tmp_path / "b.zip").touch()
    gone, member = f"{tmp_path}/a.zip!/a.mp3", f"{tmp_path}/b.zip!/a.mp3"
    assert first_present([gone, f"{tmp_path}/a.mp3", member]) == member
    assert first_present([gone, f"{tmp_path}/a.mp3"]) == gone
