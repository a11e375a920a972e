"""A task tells the progress bar how far it has come. Only the embedded engine listens: Spark counts whole tasks."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
_share_done = np.zeros(1, np.float32)  # of the task that this process runs


def pace(items: Iterable[Item], count: float) -> Iterator[Item]:
    """Yield the items of a task that has about so many. One loop of a task may do this."""
    for done, item in enumerate(items):
        _share_done[0] = min(done / count, 0.99)
        yield item


@contextmanager
def listening(tasks: int) -> Iterator[np.memmap]:
    """Give the share that each of so many tasks has done, in a file that all processes map."""
    with tempfile.NamedTemporaryFile(prefix="midimatch-") as file:
        yield np.memmap(file.name, np.float32, "w+", shape=max(tasks, 1))


@contextmanager
def telling(file: str, task: int) -> Iterator[None]:
    """Run one task, whose share goes into the file of `listening`."""
    global _share_done
    unheard, _share_done = _share_done, np.memmap(file, np.float32, "r+")[task : task + 1]
    try:
        yield
        _share_done[0] = 1
    finally:
        _share_done = unheard
