import ctypes
import os
import sys
import time

import pytest

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.isolation import Isolated, progressing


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
