import builtins
import os

import pytest

from midimatch_spark.engines import choice
from midimatch_spark.engines.embedded import EmbeddedEngine
from midimatch_spark.engines.pool import usable_cores
from midimatch_spark.settings import EngineSettings, Settings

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
        assert cores_of("local[*]") == cores


def cores_of(master=None, **settings):
    """Those of the embedded engine, or 0 for Spark."""
    engine = choice.choose_engine(master, Settings(**settings))
    return engine.cores if isinstance(engine, EmbeddedEngine) else 0


def test_whoever_has_set_spark_up_gets_spark(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SPARK_", "PYSPARK_"))]:
        monkeypatch.delenv(name)
    masters = None, "local", "local[3]", "yarn", "local[2,4]", "local-cluster[2,1,1024]"
    assert list(map(cores_of, masters)) == [usable_cores(), 1, 3, 0, 0, 0]
    assert not cores_of(spark={"spark.master": "local[2]"})
    assert not cores_of(engine=EngineSettings("spark"))
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")  # as under spark-submit
    assert not cores_of()
    assert cores_of(engine=EngineSettings("embedded"))


def test_a_running_session_is_used(spark):
    assert not cores_of()
