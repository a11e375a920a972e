"""What both engines must do, and how the embedded one's workers end."""

import multiprocessing
import subprocess
import sys

import pyarrow as pa
import pytest
from msd_files import joined, tile

from midimatch_spark.engines.embedded import EmbeddedEngine
from midimatch_spark.engines.engine import TASK, Blocks, Dealt, Layout, Stored
from midimatch_spark.errors import InputError
from midimatch_spark.store.storage import LocalStorage

SEEN, WIDE = "seen string", "id string, part int, block binary"


@pytest.fixture
def stored(engine, tmp_path):
    """Three files' rows, in which each id has its parts out of order."""
    rows = [
        {"id": key, "part": part, "block": f"{key}{part}".encode(), TASK: part} for key in "abc" for part in (2, 0, 1)
    ]
    written = engine.map(lambda share: share, WIDE, pa.Table.from_pylist(rows))
    engine.write(written, storage := LocalStorage(str(tmp_path)), "a [piece]", Layout())
    return Stored(storage, ["a [piece]"])


def seen(engine, rows):
    return sorted(engine.collect(rows, SEEN)["seen"].to_pylist())


def test_each_task_gets_its_own_rows_of_each_input_in_their_order(engine, stored):
    narrow = pa.table({"block": [b"x", b"y"], TASK: [0, 3]})
    tasks = pa.table({"id": ["b", "a", "a", "no such"], TASK: [0, 0, 1, 3]})
    wide = Dealt(stored, f"{WIDE}, lacking string", tasks, ["id", "part"])
    assert seen(engine, engine.map(joined, SEEN, narrow, wide)) == ["x|a0a1a2b0b1b2", "y|", "|a0a1a2"]
    assert seen(engine, engine.map(joined, SEEN, narrow.slice(0, 0), wide._replace(tasks=tasks.slice(0, 0)))) == []


@pytest.mark.parametrize("parts", [(1, 1), (2, 3), (20, 2)])
def test_every_two_blocks_meet_once(engine, stored, parts):
    names = [f"{key}{part}" for key in "abc" for part in range(3)]
    met = engine.cross(tile, SEEN, Blocks(stored, parts[0]), Blocks(stored, parts[1]))
    assert seen(engine, met) == [left + right for left in names for right in names]


def test_a_tasks_error_is_raised_as_it_is_and_the_engine_goes_on():
    def fail():
        raise InputError("no count")

    engine = EmbeddedEngine(2, None)
    with pytest.raises(InputError, match=r"^no count$"):
        engine.on_worker(fail)
    assert engine.on_worker(lambda: 1) == 1


def test_a_process_of_the_callers_own_pool_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert EmbeddedEngine(2, None).on_worker(lambda: multiprocessing.current_process().name) == "MainProcess"


def test_a_script_needs_no_guard_and_exits_with_its_workers(tmp_path):
    program = (
        "from midimatch_spark.engines.embedded import EmbeddedEngine\nprint(EmbeddedEngine(2, None).on_worker(int))"
    )
    (tmp_path / "script.py").write_text(program)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True, timeout=50) == "0\n"
