"""Forked processes that run tasks, each on one thread, and that end when their parent does."""

import ctypes
import gc
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any, NamedTuple, TypeVar

from midimatch_spark.errors import MidimatchError
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.jit import load_compiler
from midimatch_spark.settings import Settings
from midimatch_spark.tasks.progress import Bar
from midimatch_spark.threads import one_thread

Task = TypeVar("Task")
Result = TypeVar("Result")
# The numbers that glibc's `mallopt` has for its two thresholds, and the values that Spark's workers are started with.
_MALLOC_OPTIONS = {-3: 32 << 20, -1: 128 << 20}
_shared: tuple[HasherFile, Settings] | None = None  # set only in a worker


class Workers(NamedTuple):
    """A process for each of some `cores`, which all know a `hasher` and the `settings`."""

    cores: int
    hasher: HasherFile
    settings: Settings
    pool: ProcessPoolExecutor

    def map(
        self, work: Callable[[HasherFile, Settings, Task], Result], tasks: Sequence[Task], bar: Bar
    ) -> list[Result]:
        """Do `work` for each task, and move a bar along. The results are in the order of the tasks."""
        try:
            futures = [self.pool.submit(_run, work, task) for task in tasks]
            return [futures[step].result() for step in bar.count(len(tasks))]
        except BrokenProcessPool:
            raise MidimatchError(
                "a worker process was killed, perhaps for lack of memory. Run the same command again, with fewer "
                "cores if need be: --master 'local[1]'"
            ) from None


@contextmanager
def working(cores: int, hasher: HasherFile, settings: Settings) -> Iterator[Workers]:
    """Start the workers, and end them at once on leaving, whatever they are doing."""
    load_compiler()
    lifeline = os.pipe()
    pool = ProcessPoolExecutor(cores, get_context("fork"), _begin, (lifeline, hasher, settings))
    try:
        with one_thread():  # which they inherit
            pool.submit(int).result()  # forks them all now, before the caller starts any thread
            yield Workers(cores, hasher, settings, pool)
    finally:
        for end in lifeline:
            os.close(end)
        pool.shutdown(cancel_futures=True)


def _begin(lifeline: tuple[int, int], hasher: HasherFile, settings: Settings) -> None:
    global _shared
    _shared = hasher, settings
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all, and the parent answers it
    gc.freeze()  # or each collection would look through the libraries, and copy their pages
    os.close(lifeline[1])
    threading.Thread(target=_end_with_parent, args=(lifeline[0],), daemon=True).start()
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)


def _end_with_parent(lifeline: int) -> None:
    """A worker that outlived a killed run would hold the store's lock for ever."""
    os.read(lifeline, 1)
    os._exit(0)


def _run(work: Callable[[HasherFile, Settings, Any], Any], task: Any) -> Any:
    assert _shared is not None
    return work(*_shared, task)
