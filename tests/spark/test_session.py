import builtins
import os

import pytest

from midimatch_spark.spark import session

V1_PERIOD = {"cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "3200000 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "200000"} | V1_PERIOD, 2),
        ({"cpu/cpu.cfs_quota_us": "-1"} | V1_PERIOD, 8),
        ({}, 8),
    ],
)
def test_the_count_of_cores_keeps_within_a_containers_quota(monkeypatch, tmp_path, files, cores):
    def on_mock_cgroup(function):
        return lambda path, *rest, **named: function(str(path).replace("/sys/fs/cgroup", str(tmp_path)), *rest, **named)

    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", on_mock_cgroup(open))
        patch.setattr(os.path, "exists", on_mock_cgroup(os.path.exists))
        patch.setattr(os, "environ", {})
        patch.setattr(os, "cpu_count", lambda: 64)
        patch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
        patch.setattr(session.SparkContext, "_gateway", None)
        assert session.plain_cores("local[*]", {}) == cores
