import subprocess
import sys

import pytest

from midimatch_spark.errors import InputError
from midimatch_spark.local.workers import working
from midimatch_spark.tasks.progress import Bar

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, every match starts Spark")
HALF_A_RESULT = """
import os, signal, sys, time
from multiprocessing.connection import Connection
from midimatch_spark.errors import MidimatchError
from midimatch_spark.local.workers import working
from midimatch_spark.tasks.progress import Bar

def send_half(connection, data):
    os.write(connection.fileno(), len(data).to_bytes(4) + bytes(data[: len(data) // 2]))
    os.kill({victim})
    time.sleep(600)

def work(hasher, settings, task):
    Connection._send_bytes = send_half
    return bytes(1000)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with working(2, None, None) as workers:
        workers.map(work, [1], Bar(""))
except (MidimatchError, KeyboardInterrupt) as error:
    print(repr(error))
"""


@pytest.mark.parametrize(
    ("victim", "message"),
    [("os.getpid(), signal.SIGKILL", "a worker process was killed"), ("os.getppid(), signal.SIGINT", "Interrupt")],
    ids=["worker killed", "interrupted"],
)
def test_a_run_ends_though_a_result_is_half_handed_back(victim, message):
    command = [sys.executable, "-c", HALF_A_RESULT.format(victim=victim)]
    assert message in subprocess.check_output(command, text=True, timeout=60)


def test_python_exits_though_the_workers_were_never_left():
    program = "from midimatch_spark.local.workers import working; (held := working(2, None, None)).__enter__()"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)


def repeat(hasher, settings, count):
    if count < 0:
        raise InputError("no count")
    return hasher * count + settings


@pytest.mark.parametrize("counts", [[], [1], [4_000_000, 0, 3, 2, 1]])
def test_results_come_in_the_order_of_their_tasks(counts):
    with working(2, "a", "b") as workers:
        for _ in range(2):
            assert workers.map(repeat, counts, Bar("")) == ["a" * count + "b" for count in counts]


def test_a_tasks_error_is_raised_as_it_is():
    with pytest.raises(InputError) as raised, working(2, "a", "b") as workers:
        workers.map(repeat, [1, -1, 2], Bar(""))
    assert str(raised.value) == "no count"
