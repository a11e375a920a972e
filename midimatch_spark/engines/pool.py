"""The embedded engine's workers: fresh processes, each on one thread, which end when their parent does.

A task leaves its result in a file. A large one in the pool's pipe would hang the pool, if its worker died halfway.
"""

import atexit
import gc
import os
import signal
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from functools import cache
from multiprocessing import current_process
from multiprocessing.connection import Connection, Pipe

import loky

from midimatch_spark.engines.engine import WORKER_ENVIRONMENT
from midimatch_spark.errors import MidimatchError
from midimatch_spark.media.isolation import end_with_parent
from midimatch_spark.threads import one_thread

_IDLE_S = 60  # after which a worker ends, and gives its memory back


def usable_cores() -> int:
    """Count the cores that this process may run on, within a container's quota."""
    return loky.cpu_count()


def run_tasks(tasks: Sequence[Callable[[], None]], cores: int) -> None:
    """Run some tasks. After an error or an interruption, none is still running."""
    if current_process().daemon:  # a process of the caller's own pool, which may start no others
        with one_thread():
            for task in tasks:
                task()
        return
    pool = loky.get_reusable_executor(
        cores, timeout=_IDLE_S, initializer=_start_worker, initargs=(_lifeline()[0],), env=WORKER_ENVIRONMENT
    )
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")  # it was idle, and is replaced
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            future.result()
    except BaseException as error:
        pool.shutdown(kill_workers=True)
        if isinstance(error, loky.process_executor.TerminatedWorkerError):
            raise MidimatchError(
                "a worker process was killed, perhaps for lack of memory. Run the same command again, with fewer "
                "cores if need be: --master 'local[1]'"
            ) from None
        raise


def load_libraries() -> None:
    """Import what nearly every task needs, so that a worker is ready before its first."""
    import midimatch_spark.model.registry  # noqa: F401
    from midimatch_spark.jit import load_compiler

    load_compiler()
    gc.freeze()  # or each collection would look through the libraries


@cache
def _lifeline() -> tuple[Connection, Connection]:
    """The end of a pipe that the workers watch, and the end that only this process holds."""
    return Pipe(duplex=False)


def _start_worker(watched: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all, and the parent answers it
    end_with_parent(watched)
    atexit.register(os._exit, 0)  # the parent waits for its workers, and unloading their libraries takes a while
    load_libraries()
