"""One line on standard error for each stage, in place of Spark's log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

_BAR = 24
_QUIET_S = 30  # between lines, when standard error is not a terminal


class Bar:
    """How far a stage has come: to `step` of `steps`."""

    def __init__(self, name: str) -> None:
        self.name, self.step, self.steps = name, 0, 0
        self._started, self._share = time.monotonic(), 0.0
        self._moves: list[tuple[float, float]] = []  # when the share first rose, and when it last did, with the share

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started

    def count(self, steps: int) -> Iterator[int]:
        """Yield `range(steps)`, and move the bar as it goes."""
        self.steps, self._moves = steps, [(self.elapsed_s, 0.0)]
        for self.step in range(steps):
            yield self.step
        self.step = steps

    def _measured_share(self) -> float:
        return self.step / self.steps if self.steps else 0.0

    def line(self) -> str:
        """Draw the bar, the time so far, and the time left at the pace so far."""
        if (share := min(self._measured_share(), 0.99)) > self._share:
            self._share, self._moves = share, [*self._moves[:1], (self.elapsed_s, share)]
        line = f"{self.name:<10} [{'#' * int(self._share * _BAR):<{_BAR}}] {self._share:4.0%} {_span(self.elapsed_s)}"
        if len(self._moves) < 2:
            return line
        (first_s, _), (last_s, share) = self._moves
        left_s = first_s + (last_s - first_s) / share - self.elapsed_s
        return f"{line}, about {_span(left_s)} left" if left_s >= 1 else line


Shown = TypeVar("Shown", bound=Bar)


def _span(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )


@contextmanager
def drawing(progress: Shown) -> Iterator[Shown]:
    """Show a stage's progress on standard error while it runs, and then its time."""
    done, terminal = threading.Event(), sys.stderr.isatty()

    def draw() -> None:
        while not done.wait(0.5 if terminal else _QUIET_S):
            try:
                print(progress.line(), end="\x1b[K\r" if terminal else "\n", file=sys.stderr, flush=True)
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
    print(f"{progress.name:<10} done in {progress.elapsed_s:.0f} s", file=sys.stderr, flush=True)
