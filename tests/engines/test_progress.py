import time

from midimatch_spark.engines.progress import Progress


def test_the_bar_follows_the_steps_and_the_tasks_within_one_and_tells_the_time_left(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)
    progress = Progress(lambda: 0.5)
    steps = progress.each(range(6))
    next(steps), next(steps)
    monkeypatch.setattr(time, "monotonic", lambda: 1512.0)
    assert progress.line("search").split("|")[::2] == ["search      25% ", " 08:32, 25:36 left"]
