import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import midimatch_spark as mm

PAGE = Path(__file__).parents[2] / "docs/chord-model.md"
CODE = "".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL))


def test_the_page_has_under_forty_lines_of_python():
    assert 10 < len(CODE.splitlines()) < 40


@pytest.mark.ci_only
def test_the_pages_model_learns_the_demos_chords_and_names_those_of_a_file(
    run, exported_store, collection, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    run("export", exported_store, "--out", "dataset", "--best")
    [window, *_] = mm.windows("dataset", 20, split="test", labels="chords")
    paths = {row["audio_id"]: row["paths"][0] for row in mm.open_store(exported_store).table("recordings").to_pylist()}
    shutil.copy(paths[window.audio_id], "new.ogg")

    exec(CODE, page := {})
    assert int(re.match(r"(\d+)% of the held-out frames", capsys.readouterr().out)[1]) > 60
    assert (mm.chroma("new.ogg", 10)[:200] == window.chroma(10)).all()
    targets = window.targets(10)
    agrees = np.array(page["names"][:200]) == np.array(page["CHORDS"])[targets["chords"]]
    assert agrees[targets["chords_weight"] > 0].mean() > 0.6
