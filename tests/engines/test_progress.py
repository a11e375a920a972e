import threading
import time

import pyarrow as pa

from midimatch_spark.engines.embedded import EmbeddedEngine
from midimatch_spark.engines.engine import TASK
from midimatch_spark.engines.progress import Progress


def test_the_bar_follows_the_steps_and_the_tasks_within_one_and_tells_the_time_left(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)
    progress = Progress(lambda: 0.5)
    steps = progress.each(range(6))
    next(steps), next(steps)
    monkeypatch.setattr(time, "monotonic", lambda: 1512.0)
    assert progress.line("search").split("|")[::2] == ["search      25% ", " 08:32, 25:36 left"]


def test_a_step_counts_by_its_cost_and_so_does_what_follows():
    progress = Progress(lambda: 0.5)
    assert [progress.share() for _ in progress.each("ab", [10, 70], then=20)] == [0.05, 0.45]


def test_the_embedded_engine_tells_how_far_a_task_has_come_while_it_runs(tmp_path):
    def work(rows):
        for row in rows.paced():
            while row["n"] == 3 and not (tmp_path / "go on").exists():
                time.sleep(0.01)
            yield row

    engine = EmbeddedEngine(1, None)
    job = engine.map(work, "n long", pa.table({TASK: [0] * 4, "n": range(4)}))
    (running := threading.Thread(target=engine.collect, args=[job, "n long"])).start()
    deadline = time.monotonic() + 60
    while engine.share_done() < 0.75 and time.monotonic() < deadline:
        time.sleep(0.01)
    seen = engine.share_done()
    (tmp_path / "go on").touch()
    running.join()
    assert seen == 0.75
