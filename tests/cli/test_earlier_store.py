import shutil
from argparse import Namespace
from pathlib import Path

import pytest

from midimatch_spark.cli import stages
from midimatch_spark.generations import registry as hasher


@pytest.mark.parametrize("name", [None, "default"])
def test_a_store_of_an_earlier_release_keeps_its_hasher_at_one_look(tmp_path, monkeypatch, capsys, name):
    out, loads, load = (
        shutil.copytree(Path(__file__).parents[1] / "spark/store-1", tmp_path / "s"),
        [],
        hasher.load_hasher,
    )
    monkeypatch.setattr(hasher, "load_hasher", lambda *names: loads.append(names) or load(*names))
    with stages.writing(Namespace(out=str(out), hasher=name, config=None), []) as store:
        assert store.hasher.kind == "towers"
    assert len(loads) == 1
    assert "earlier release" in capsys.readouterr().err
