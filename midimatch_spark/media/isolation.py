"""Run native decoders and the synthesizer in a child process, so that a crash or a hang costs one file."""

import fcntl
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

from midimatch_spark.build import build_digest
from midimatch_spark.errors import MidimatchError, UnusableFile

TIMED_OUT = "made no progress for"
OUR_FAULT = "could not be processed"  # how the reason begins if the error was not foreseen, so the file may be good
CRASHED = "crashed the decoder or the synthesizer"
MEMORY_BYTES = 3584 << 20
_timeout_s = 0  # set only in a child

Item = TypeVar("Item")


class Isolated:
    """A child that lives from call to call, and holds `context` so that it is sent and loaded only once.

    It ends when this process does, however that comes about.
    """

    def __init__(self, context: Any, timeout_s: int) -> None:
        self.context, self.timeout_s = context, timeout_s
        self._child: tuple[int, Connection, Connection] | None = None  # pid, connection and lifeline

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(context, *arguments)`. Raises `UnusableFile` for whatever the arguments may be to blame for."""
        for _ in range(2):  # the first death may have come from outside
            pid, connection, _ = self._child = self._child or self._start()
            try:
                connection.send((function, arguments))
                failed, result = connection.recv()
            except (EOFError, OSError):
                connection.close()
                self._child, status = None, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
                if status == -signal.SIGALRM:
                    raise UnusableFile(
                        f"{TIMED_OUT} {self.timeout_s} s. Raise timeout_s, or convert the file."
                    ) from None
                continue
            except BaseException:
                self.close()
                raise
            if failed:
                raise result
            return result
        cause = signal.Signals(-status).name if status < 0 else f"exit status {status}"
        raise _of_this_build(f"{CRASHED} ({cause}). Convert the file, or remove it.")

    def close(self) -> None:
        if self._child:
            (pid, connection, _), self._child = self._child, None
            connection.close()
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)

    def _start(self) -> tuple[int, Connection, Connection]:
        mine, theirs = Pipe()
        watched, lifeline = Pipe(duplex=False)
        if pid := os.fork():
            theirs.close()
            watched.close()
            return pid, mine, lifeline
        try:
            end_with_parent(watched)
            _detach(theirs.fileno(), watched.fileno())
            _serve(theirs, self.context, self.timeout_s)
        finally:
            os._exit(0)


def is_earlier_builds_fault(reason: str) -> bool:
    """Tell whether another midimatch, or other decoders, failed on a file that this one may be able to use."""
    return reason.startswith((OUR_FAULT, CRASHED)) and build_digest() not in reason


def _of_this_build(reason: str) -> UnusableFile:
    return UnusableFile(f"{reason} [build {build_digest()}]")


def progressing(items: Iterable[Item]) -> Iterator[Item]:
    """In a child, each item restarts the clock, so a long file is not taken for a hang."""
    for item in items:
        if _timeout_s:
            signal.alarm(_timeout_s)
        yield item


def end_with_parent(watched: Connection) -> None:
    """End this process once nobody holds the other end of a pipe, to which nothing is ever written.

    Linux's PR_SET_PDEATHSIG would end it with the thread that forked it, and macOS has none.
    """

    def watch() -> None:
        watched.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":  # where this signal kills, and so needs no GIL, which a native library may be holding
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(watched, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(watched, fcntl.F_SETFL, os.O_ASYNC)


def _detach(*keep: int) -> None:
    """Let go of the parent's sockets and terminal. Decoders print their complaints, and the result has the cause."""
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/dev/fd")):
        if descriptor not in (*keep, null):
            os.dup2(null, descriptor)  # not closed, or a forgotten file object might later close its successor
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if sys.platform == "linux":
            with open("/proc/self/statm") as sizes:
                inherited = int(sizes.read().split()[5]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_DATA, (inherited + MEMORY_BYTES,) * 2)


def _serve(connection: Connection, context: Any, timeout_s: int) -> None:
    global _timeout_s
    _timeout_s = timeout_s
    while True:
        function, arguments = connection.recv()
        signal.alarm(timeout_s)
        try:
            answer = False, function(context, *arguments)
        except (MidimatchError, ImportError) as error:  # a missing library is no fault of the file
            answer = True, error
        except MemoryError:
            answer = True, UnusableFile(f"needs more than the limit of {MEMORY_BYTES >> 20} MB of memory. Split it.")
        except OSError as error:
            answer = True, UnusableFile(f"cannot be read: {error.strerror or error}")
        except Exception as error:
            answer = True, _of_this_build(f"{OUR_FAULT} ({type(error).__name__}: {error}). Please report it.")
        signal.alarm(0)
        connection.send(answer)
