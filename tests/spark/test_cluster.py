import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from tables import contents, rows

ROOT = Path(__file__).parents[2]
LOGGING = ROOT / "conf/log4j2.properties"
PATHS = ("batch", "paths", "midi_path", "audio_path")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def cluster(tmp_path):
    environment = os.environ | {
        "PYTHON": sys.executable,
        "STATE": str(tmp_path / "state"),
        "PORT": str(free_port()),
        "UI_PORT": "0",
    }
    environment["SPARK_DAEMON_JAVA_OPTS"] = "-XX:TieredStopAtLevel=1"
    try:
        yield subprocess.check_output([ROOT / "deploy/standalone.sh", "start", "2"], env=environment, text=True).strip()
    finally:
        subprocess.run([ROOT / "deploy/standalone.sh", "stop"], env=environment, check=True)


@pytest.mark.ci_only
def test_a_cluster_that_loses_a_worker_gives_local_modes_tables_on_a_hadoop_file_system(
    cluster, collection, matched, tmp_path
):
    """viewfs is a Hadoop scheme that Python cannot open, so all reading and writing must go through Hadoop."""
    bucket = shutil.copytree(collection, tmp_path / "bucket")
    (bucket / "midi/song-1.mid").rename(bucket / "midi/_song [1] {a,b} 100% +é.mid")
    (bucket / "audio/empty.mp3").touch()
    (tmp_path / "driver").mkdir()
    shutil.copy(matched / "_work/hasher.safetensors", tmp_path / "driver/mine.safetensors")
    (tmp_path / "driver/a.toml").write_text("[search]\nmidis_per_tile = 2\nwindows_per_tile = 3")
    properties = {
        "spark.hadoop.fs.viewfs.mounttable.test.link./bucket": bucket.as_uri(),
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.executor.defaultJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.driver.defaultJavaOptions": f"-XX:TieredStopAtLevel=1 -Dlog4j2.configurationFile={LOGGING}",
        "spark.shuffle.io.maxRetries": "0",
    }
    command = [Path(sys.executable).with_name("spark-submit"), "--master", cluster]
    command += [part for name, value in properties.items() for part in ("--conf", f"{name}={value}")]
    command += [
        ROOT / "jobs/match.py",
        "--midi",
        "viewfs://test/bucket/midi",
        "--audio",
        "viewfs://test/bucket/audio/*",
    ]
    command += ["--out", "viewfs://test/bucket/store", "--hasher", "mine.safetensors", "--config", "a.toml"]
    environment = os.environ | {
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    with open(tmp_path / "log", "w") as log:
        job = subprocess.Popen(command, cwd=tmp_path / "driver", env=environment, stdout=log, stderr=log)
    try:
        wait_for(lambda: "hash-audio done" in (tmp_path / "log").read_text(), job, tmp_path / "log")
        [executor_log] = (tmp_path / "state/work-2").glob("app-*/*/stderr")
        tasks = executor_log.read_text().count("Running task")
        wait_for(lambda: executor_log.read_text().count("Running task") > tasks + 3, job, tmp_path / "log")
        worker = int((tmp_path / "state/worker-2.pid").read_text())
        for pid in [worker, *map(int, subprocess.check_output(["pgrep", "-P", str(worker)]).split())]:
            os.kill(pid, signal.SIGKILL)
        assert job.wait(400) == 0, (tmp_path / "log").read_text()[-3000:]
    finally:
        job.kill()

    assert "Lost executor" in (tmp_path / "log").read_text()
    tables = ("midis", "recordings", "candidates", "matches")
    assert contents(bucket / "store", tables, PATHS) == contents(matched, tables, PATHS)
    assert ["viewfs://test/bucket/midi/_song [1] {a,b} 100% +é.mid"] in [
        row["paths"] for row in rows(bucket / "store", "midis")
    ]
    [reject] = rows(bucket / "store", "rejects")
    assert (reject["path"], reject["reason"][:17]) == ("viewfs://test/bucket/audio/empty.mp3", "the file is empty")


def wait_for(condition, job, log):
    deadline = time.monotonic() + 400
    while not condition():
        assert job.poll() is None, log.read_text()[-3000:]
        assert time.monotonic() < deadline
        time.sleep(0.05)
