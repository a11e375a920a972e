import ctypes
import os
import select
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.isolation import Isolated, progressing

PARENT = """
import ctypes, os, signal, sys, time
from midimatch_spark.media.isolation import Isolated

def decode(sign):
    {before}
    os.write(os.open(sign, os.O_WRONLY), str(os.getpid()).encode())
    {work}

signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a worker
Isolated(sys.argv[1], 600).call(decode)
"""


def crash(_):
    ctypes.string_at(0)


def hang(_):
    time.sleep(60)


def hoard(_):
    return len(bytearray(8 << 30))


def work_slowly(context):
    for _ in progressing(range(3)):
        time.sleep(0.5)
    return context, os.getpid()


@pytest.fixture
def child():
    child = Isolated("context", 1)
    yield child
    child.close()


@pytest.mark.parametrize(("work", "reason"), [(crash, "SIGSEGV"), (hang, "no progress for 1 s"), (hoard, "of memory")])
def test_a_crash_a_hang_or_a_hoard_costs_one_call(child, work, reason):
    if work is hoard and sys.platform != "linux":
        pytest.skip("only Linux enforces the cap on memory")
    with pytest.raises(UnusableFile, match=reason):
        child.call(work)
    assert child.call(str.upper) == "CONTEXT"


def test_long_work_that_makes_progress_is_no_hang(child):
    context, pid = child.call(work_slowly)
    assert context == "context"
    assert pid != os.getpid()


@pytest.mark.parametrize(
    ("before", "work"),
    [
        ("", "time.sleep(600)"),
        ("", "ctypes.PyDLL(None).sleep(600)"),
        ("signal.signal(signal.SIGIO, signal.SIG_IGN)", "time.sleep(600)"),
    ],
    ids=["in Python", "holding the GIL", "deaf to SIGIO, as on macOS"],
)
def test_a_busy_child_ends_with_its_parent(tmp_path, before, work):
    if "PyDLL" in work and sys.platform != "linux":
        pytest.skip("elsewhere such a child lasts until its timeout")
    os.mkfifo(sign := tmp_path / "sign")
    parent = subprocess.Popen([sys.executable, "-c", PARENT.format(before=before, work=work), sign])
    with open(sign, "rb", buffering=0) as held_by_child:
        pid = int(held_by_child.read(20))
        parent.kill()
        parent.wait()
        if not select.select([held_by_child], [], [], 30)[0]:
            os.kill(pid, signal.SIGKILL)
            pytest.fail("the child still runs")


def own_pid(_):
    return os.getpid()


def test_a_child_outlives_the_thread_that_started_it(child):
    with ThreadPoolExecutor(1) as thread:
        pid = thread.submit(child.call, own_pid).result()
    assert child.call(work_slowly)[1] == pid
