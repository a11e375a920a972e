import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from tables import flip_a_bit

import midimatch_spark
from midimatch_spark.build import build_digest


@pytest.mark.parametrize("changed", [None, "labels/lead_sheets.safetensors", "labels/chords.py"])
def test_the_digest_follows_the_weights_and_the_code_and_not_their_place(tmp_path, changed):
    package = Path(midimatch_spark.__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    if changed:
        flip_a_bit(copy / changed)
    program = "from midimatch_spark.build import build_digest; print(build_digest())"
    digest = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip()
    assert (digest == build_digest()) == (changed is None)
