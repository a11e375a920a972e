import subprocess
import sys
from pathlib import Path

import pytest

import midimatch_spark as mm
from midimatch_spark.media.weights import Weights, parse_weights
from midimatch_spark.model.registry import RETIRED_KINDS, HasherFile
from midimatch_spark.training.towers import NEW_SHAPES, Towers

FROZEN = Path(__file__).parents[1] / "spark/store-3"


def test_a_file_of_an_unknown_kind_is_refused(tmp_path):
    Weights({"purpose": "hasher", "kind": "toy"}, {}).save(tmp_path / "toy")
    with pytest.raises(mm.InputError, match="unknown kind"):
        mm.load_hasher(tmp_path / "toy")


@pytest.mark.parametrize("store", ["store-1", "store-2"])
def test_weights_of_an_earlier_kind_name_the_step_that_converts_them(store):
    data = (FROZEN.with_name(store) / "_work/hasher.safetensors").read_bytes()
    assert parse_weights(data, "hasher").about["kind"] in RETIRED_KINDS
    with pytest.raises(mm.InputError, match=r"mine: .*`midimatch train --start FILE --out NEW`"):
        HasherFile(data, "mine")


@pytest.mark.parametrize("name", ["records", "renders"])
def test_a_hasher_that_is_no_longer_shipped_says_so(name):
    with pytest.raises(mm.InputError, match=f"{name}: this hasher is no longer shipped"):
        mm.load_hasher(name)


def test_a_store_is_opened_and_a_pair_is_judged_where_neither_pyspark_nor_torch_can_be_imported(collection):
    program = f"""
import sys
sys.modules.update(pyspark=None, py4j=None, torch=None)
from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.reranking.judge import judge_hashed
from midimatch_spark.store.store import Store

store = Store({str(FROZEN)!r}).existing()
print(len(store.arrow("midis")) > 0)
for file in (HasherFile(*store.hasher_weights()), load_hasher()):
    recording = file.hasher.hash_audio([load_audio({str(collection / "audio/take-2.ogg")!r})])
    verdict = judge_hashed(file, load_midi({str(collection / "midi/song-2.mid")!r}), recording)
    print(file.kind, verdict.semitones, verdict.confidence > 0.99)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.splitlines() == ["True", "textured 2 True", "textured 2 True"]


def test_the_shipped_hasher_is_the_one_in_the_last_releases_stores():
    assert mm.load_hasher().data == (FROZEN / "_work/hasher.safetensors").read_bytes()


def test_a_file_keeps_its_shapes_whatever_new_towers_get(monkeypatch):
    monkeypatch.setitem(NEW_SHAPES, "analysis", NEW_SHAPES["analysis"]._replace(width=96, dilations=(1,)))
    file = mm.load_hasher()
    assert len(Towers.of(file.weights).analysis.blocks) == len(file.hasher.analysis.shape.dilations) > 1


@pytest.mark.parametrize("lost", ["network.analysis.head.weight", "descriptor.means", "odds.tails"])
def test_a_file_that_lacks_an_array_is_refused_by_name(tmp_path, lost):
    about, arrays = mm.load_hasher().weights
    Weights(about, {name: array for name, array in arrays.items() if name != lost}).save(tmp_path / "mine")
    with pytest.raises(mm.InputError, match=r"mine: its (arrays do not fit|confidence was never)"):
        assert mm.load_hasher(tmp_path / "mine").judge
