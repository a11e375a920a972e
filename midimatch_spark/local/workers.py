"""Forked processes that run tasks, each on one thread, and that end when their parent does.

Each has a pipe of its own. `ProcessPoolExecutor` shares one, and waits for ever on a result that a death has cut short.
"""

import ctypes
import gc
import signal
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from multiprocessing import get_context
from multiprocessing.connection import Connection, Pipe, wait
from typing import NamedTuple, TypeVar, cast

from midimatch_spark.errors import MidimatchError
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.jit import load_compiler
from midimatch_spark.media.isolation import end_with_parent
from midimatch_spark.settings import Settings
from midimatch_spark.tasks.progress import Bar
from midimatch_spark.threads import one_thread

Task = TypeVar("Task")
Result = TypeVar("Result")
# The numbers that glibc's `mallopt` has for its two thresholds, and the values that Spark's workers are started with.
_MALLOC_OPTIONS = {-3: 32 << 20, -1: 128 << 20}


class Workers(NamedTuple):
    """A process for each of some `cores`, which all know a `hasher` and the `settings`."""

    cores: int
    hasher: HasherFile
    settings: Settings
    connections: list[Connection]

    def map(
        self, work: Callable[[HasherFile, Settings, Task], Result], tasks: Sequence[Task], bar: Bar
    ) -> list[Result]:
        """Do `work` for each task, and move a bar along. The results are in the order of the tasks.

        After an error the workers are of no more use.
        """
        waiting, idle = enumerate(tasks), list(self.connections)
        busy: dict[Connection, int] = {}  # the number of each connection's task
        results = {}
        for _ in bar.count(len(tasks)):
            try:
                for number, task in islice(waiting, len(idle)):
                    connection = idle.pop()
                    connection.send((work, task))
                    busy[connection] = number
                connection = cast(Connection, wait(list(busy))[0])
                failed, result = connection.recv()
            except (EOFError, OSError):
                raise MidimatchError(
                    "a worker process was killed, perhaps for lack of memory. Run the same command again, with fewer "
                    "cores if need be: --master 'local[1]'"
                ) from None
            if failed:
                raise result
            results[busy.pop(connection)] = result
            idle.append(connection)
        return [results[number] for number in range(len(tasks))]


@contextmanager
def working(cores: int, hasher: HasherFile, settings: Settings) -> Iterator[Workers]:
    """Start the workers, and end them at once on leaving, whatever they are doing."""
    load_compiler()
    with one_thread(), ExitStack() as stack:  # they inherit the limit
        yield Workers(cores, hasher, settings, [stack.enter_context(_worker(hasher, settings)) for _ in range(cores)])


@contextmanager
def _worker(hasher: HasherFile, settings: Settings) -> Iterator[Connection]:
    mine, theirs = Pipe()
    watched, lifeline = Pipe(duplex=False)
    process = get_context("fork").Process(target=_serve, args=(theirs, watched, lifeline, hasher, settings))
    process.daemon = True  # or Python's exit would wait for it, if a generator that has the workers was left open
    with theirs, watched:
        process.start()
    with mine, lifeline:
        try:
            yield mine
        finally:
            process.kill()
            process.join()


def _serve(
    connection: Connection, watched: Connection, lifeline: Connection, hasher: HasherFile, settings: Settings
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all, and the parent answers it
    gc.freeze()  # or each collection would look through the libraries, and copy their pages
    lifeline.close()
    end_with_parent(watched)  # a worker that outlived a killed run would hold the store's lock for ever
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)
    while True:
        try:
            work, task = connection.recv()
            connection.send((False, work(hasher, settings, task)))
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            connection.send((True, error))
