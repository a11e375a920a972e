"""Each call is a process of its own, which finds the kernels that earlier ones have cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SOURCES = {
    "__init__": "",
    "unrelated": "NAME = 'a'",
    "numbers": "import numpy as np\nSCALE = 1\nTABLE = np.zeros(2000, np.int64)\nOFFSET = 0",
    "lanes": """
from numba import extending, types

def _emit(context, builder, signature, args):
    return context.get_constant(types.int64, 0)

@extending.intrinsic
def nothing(_):
    return types.int64(), _emit
""",
    "callee": """
from midimatch_spark.jit import inlined_kernel
from toy import numbers
from toy.lanes import nothing
from toy.numbers import SCALE, TABLE

@inlined_kernel
def inner(x):
    return x * SCALE + TABLE[1000] + numbers.OFFSET + nothing()
""",
    "caller": """
from midimatch_spark.jit import kernel
from toy import unrelated
from toy.callee import inner

@kernel
def outer(x):
    return _later(x)

@kernel
def _later(x):
    return inner(x)
""",
}


def call(folder, before=""):
    """The kernel's answer for 10, and whether it came from the cache."""
    program = f"from toy.caller import outer\n{before}\nprint(outer(10), len(outer.stats.cache_hits))"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    printed = subprocess.check_output([sys.executable, "-B", "-c", program], cwd=folder, env=environment)
    answer, hits = map(int, printed.split())
    return answer, bool(hits)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    (package := tmp_path_factory.mktemp("compiled") / "toy").mkdir()
    for name, source in SOURCES.items():
        (package / f"{name}.py").write_text(source)
    assert call(package.parent) == (10, False)
    return package


@pytest.fixture
def toy(compiled, tmp_path):
    return shutil.copytree(compiled, tmp_path / "toy")


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("callee", "x * SCALE", "2 * x * SCALE"),
        ("numbers", "SCALE = 1", "SCALE = 2"),
        ("numbers", "OFFSET = 0", "OFFSET = 10"),
        ("numbers", "OFFSET = 0", "OFFSET = 0\nTABLE[1000] = 10"),
        ("lanes", "int64, 0", "int64, 10"),
    ],
    ids=["callee", "constant", "attribute", "array", "intrinsic"],
)
def test_a_kernel_is_compiled_again_when_what_it_uses_changes_in_another_file(toy, module, old, new):
    (toy / f"{module}.py").write_text(SOURCES[module].replace(old, new))
    assert call(toy.parent) == (20, False)


def test_an_edit_to_what_a_kernel_does_not_use_compiles_nothing(toy):
    (toy / "unrelated.py").write_text("NAME = 'b'")
    (toy / "numbers.py").write_text(SOURCES["numbers"] + "\nOTHER = 3")
    assert call(toy.parent) == (10, True)


def test_an_edit_during_a_run_does_not_pass_the_old_kernel_off_as_the_new(toy):
    edited = SOURCES["callee"].replace("x * SCALE", "2 * x * SCALE")
    assert call(toy.parent, f"open('toy/callee.py', 'w').write({edited!r})")[0] == 10
    assert call(toy.parent)[0] == 20


def test_a_kernel_waits_to_be_cached_only_until_some_process_has_compiled_it_as_it_is(toy):
    asking = "from midimatch_spark.jit import waits_to_be_cached\nassert waits_to_be_cached(outer) is "
    call(toy.parent, f"{asking}False")
    (toy / "numbers.py").write_text(SOURCES["numbers"].replace("SCALE = 1", "SCALE = 2"))
    assert call(toy.parent, f"{asking}True") == (20, False)
