import os
import subprocess
import sys

import pytest
from tables import DEMO_MATCHES, accepted, match


@pytest.mark.ci_only
def test_a_first_run_compiles_its_kernels_beforehand_and_the_second_does_not(collection, tmp_path):
    def told(store):
        command = [sys.executable, "-m", "midimatch_spark", *match(collection, store), "--master", "local[2]"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr

    assert "compile    done" in told(tmp_path / "first")
    assert accepted(tmp_path / "first") == DEMO_MATCHES
    assert "compile " not in told(tmp_path / "second")
