"""One line on standard error for each stage, in place of Spark's log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

_BAR = 24
_QUIET_S = 30  # between lines, when standard error is not a terminal


class Progress:
    """A stage sets `step` of `steps`. Spark's task counts fill in the way between two steps."""

    def __init__(self, name: str, session: SparkSession) -> None:
        self.name, self.step, self.steps = name, 0, 0
        self._tracker, self._started = session.sparkContext.statusTracker(), time.monotonic()
        self._share = 0.0

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started

    def count(self, steps: int) -> Iterator[int]:
        self.steps = steps
        for self.step in range(steps):
            yield self.step
        self.step = steps

    def line(self) -> str:
        stages = [info for stage in self._tracker.getActiveStageIds() if (info := self._tracker.getStageInfo(stage))]
        within = sum(stage.numCompletedTasks for stage in stages) / max(sum(stage.numTasks for stage in stages), 1)
        if self.steps:
            self._share = max(self._share, min((self.step + within) / self.steps, 0.99))
        bar = "#" * int(self._share * _BAR)
        return f"{self.name:<10} [{bar:<{_BAR}}] {self._share:4.0%} {self.elapsed_s:5.0f} s"


@contextmanager
def showing(name: str, session: SparkSession) -> Iterator[Progress]:
    progress, done, terminal = Progress(name, session), threading.Event(), sys.stderr.isatty()

    def draw() -> None:
        while not done.wait(0.5 if terminal else _QUIET_S):
            try:
                print(progress.line(), end="\r" if terminal else "\n", file=sys.stderr, flush=True)
            except Exception:  # the JVM is gone, and the stage itself will say so
                return

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield progress
    finally:
        done.set()
        drawer.join()
        if terminal:
            print("\x1b[K", end="", file=sys.stderr)
    print(f"{name:<10} done in {progress.elapsed_s:.0f} s", file=sys.stderr, flush=True)
