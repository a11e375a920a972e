"""One line on standard error for each stage, in place of Spark's log."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from tqdm import tqdm

Step = TypeVar("Step")
_FORMAT = "{desc:<10} {percentage:3.0f}% |{bar:24}| {elapsed}, {remaining} left"
_QUIET_S = 30  # between lines, when standard error is not a terminal


class Progress:
    """How far a stage has come: to `step` of `steps`, and within the present step as far as `share_done` says.

    Steps count by what they cost, in any one unit.
    """

    def __init__(self, share_done: Callable[[], float]) -> None:
        self.step = 0.0
        self.steps = 0.0
        self._cost = 1.0  # of the present step
        self._share_done = share_done
        self._share = 0.0
        self._started = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started

    def each(self, steps: Sequence[Step], costs: Iterable[float] | None = None, then: float = 0) -> Iterator[Step]:
        """Yield some steps, and move on as each is done. `then` is what the stage will cost after them."""
        costs = [1.0] * len(steps) if costs is None else list(costs)
        self.steps = self.step + sum(costs) + then
        for step, cost in zip(steps, costs, strict=True):
            self._cost = cost
            yield step
            self.step += cost
        self._cost = 1.0

    def share(self) -> float:
        """Tell how much is done. It never falls, and stays short of 1."""
        if self.steps:
            self._share = max(self._share, min((self.step + self._cost * self._share_done()) / self.steps, 0.99))
        return self._share

    def line(self, name: str) -> str:
        """Draw the bar, the time so far, and the time left at the pace so far."""
        return tqdm.format_meter(self.share(), 1, self.elapsed_s, prefix=name, ascii=True, bar_format=_FORMAT)


@contextmanager
def showing(name: str, share_done: Callable[[], float]) -> Iterator[Progress]:
    """Show a stage's progress on standard error while it runs, and then its time."""
    progress = Progress(share_done)
    done = threading.Event()

    def draw() -> None:
        # If the JVM is gone, the stage itself will say so.
        with suppress(Exception), tqdm(desc=name, total=1, bar_format=_FORMAT, leave=False, disable=None) as bar:
            while not done.wait(_QUIET_S if bar.disable else 0.5):
                if bar.disable:
                    print(progress.line(name), file=sys.stderr, flush=True)
                else:
                    bar.n = progress.share()
                    bar.refresh()

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield progress
    finally:
        done.set()
        drawer.join()
    print(f"{name:<10} done in {progress.elapsed_s:.0f} s", file=sys.stderr, flush=True)
