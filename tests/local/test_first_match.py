"""A small first match, which starts no Spark. Each runs as a process of its own, because a running Spark is used."""

import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest
from msd_files import hdf5, track
from tables import DEMO_MATCHES, MAIN, accepted, contents, match, rows

from midimatch_spark import Settings, load_hasher
from midimatch_spark.local import first_match
from midimatch_spark.spark import session
from midimatch_spark.store.store import Store

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, every match starts Spark")
PROGRAM = """
import sys
from midimatch_spark.cli import main
from midimatch_spark.spark import session
session.launch_gateway = lambda *arguments: sys.exit("Spark was started")
{prelude}
sys.exit(main(sys.argv[1:]))
"""
HANG = """
import os, time, midimatch_spark.local.search as search
def _search_tile(*arguments):
    open({sign!r} + str(os.getpid()), "w")
    time.sleep(600)
search._search_tile = _search_tile
"""


def start(*arguments, prelude=""):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_"))}
    command = [sys.executable, "-c", PROGRAM.format(prelude=prelude), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, start_new_session=True, **pipes)


def without_spark(*arguments, prelude="", status=0):
    process = start(*arguments, prelude=prelude)
    out, err = process.communicate()
    assert process.returncode == status, err
    return err if status else out


def state_of(store):
    """The manifest, less what differs from run to run."""
    manifest = json.loads((store / "midimatch.json").read_text())
    manifest |= {"files": sorted(manifest["files"]), "seals": len(manifest["seals"])}  # names and checksums
    text = re.sub(r"piece-\w+", "piece", json.dumps(manifest))
    return json.loads(re.sub(r'"seconds": [\d.]+', '"seconds": 0', text))


def types_of(store, table):
    return [
        (field.name, getattr(field.type, "value_type", field.type)) for field in pq.read_table(store / table).schema
    ]


@pytest.fixture
def untidy(collection, tmp_path):
    """The demo's files, with copies, archives, analyses, rejects and odd names."""
    folder = tmp_path / "my [files] 100%"
    midi, audio = (shutil.copytree(collection / side, folder / side) for side in ("midi", "audio"))
    with zipfile.ZipFile(midi / "more.zip", "w") as archive:
        archive.write(midi / "song-3.mid", "deep/song-3.mid")
    shutil.copy(midi / "song-2.mid", midi / os.fsdecode(b"_caf\xe9 {2}\n.MID"))
    shutil.copy(audio / "take-1.ogg", audio / "z TRXYZ0123456789ABC.ogg")
    files = {"midi/empty.mid": b"", "audio/page.mp3": b"<html>", "audio/cover.jpg": b"\xff\xd8\xff"}
    files |= {"audio/one.h5": hdf5(track(1)), "audio/many.h5": hdf5(track(1), track(2, 900), track(9, segments=2))}
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize(
    "settings",
    ["", pytest.param("[search]\ntop_k = 3\n[rerank]\ntop = 2\nthreshold = 0.001", marks=pytest.mark.ci_only)],
)
def test_it_leaves_the_store_that_spark_would_and_spark_goes_on_from_there(run, spark, untidy, tmp_path, settings):
    (config := tmp_path / "a.toml").write_text(settings)
    mine, sparks = tmp_path / "mine", tmp_path / "sparks"
    later = (untidy / "audio/take-4.ogg").rename(tmp_path / "take-4.ogg")
    printed = without_spark(*match(untidy, mine), "--config", config, "--master", "local[3]")
    assert printed.replace(str(mine), str(sparks)) == run(*match(untidy, sparks), "--config", config)
    assert contents(mine, without=()) == contents(sparks, without=())
    assert all(rows(mine, table) and types_of(mine, table) == types_of(sparks, table) for table in MAIN)
    assert state_of(mine) == state_of(sparks)
    assert "Nothing to do" in run(*match(untidy, mine), "--config", config)

    later.rename(untidy / "audio/take-4.ogg")
    for store in (mine, sparks):
        assert "(6 searched" in run(*match(untidy, store), "--config", config)
    assert contents(mine) == contents(sparks)


def test_a_midi_file_that_the_judge_fails_on_is_a_reject_and_the_others_are_matched(collection, tmp_path):
    prelude = (
        "import midimatch_spark.tasks.judging as judging; read = judging.read_midi\n"
        f"bad = open('{collection}/midi/song-1.mid', 'rb').read()\n"
        "judging.read_midi = lambda data: read(b'' if data == bad else data)"
    )
    without_spark(*match(collection, tmp_path / "store"), prelude=prelude)
    [reject] = rows(tmp_path / "store", "rejects")
    assert (reject["path"], reject["stage"]) == (f"{collection}/midi/song-1.mid", "rerank")
    assert accepted(tmp_path / "store") == DEMO_MATCHES[1:]


def our_fault(function, on):
    """A prelude in which an earlier build trips over the calls of a function whose arguments, as text, hold `on`."""
    return f"""
import midimatch_spark.media.isolation, midimatch_spark.tasks.hashing, midimatch_spark.tasks.judging
midimatch_spark.media.isolation.build_digest = lambda: "earlier"
sound = midimatch_spark.tasks.{function}
def faulty(*arguments):
    return 1 / 0 if {on!r} in repr(arguments) else sound(*arguments)
faulty.__module__, faulty.__qualname__ = sound.__module__, sound.__qualname__
midimatch_spark.tasks.{function} = faulty
"""


@pytest.mark.ci_only
@pytest.mark.parametrize("function", ["hashing._hash", "judging._verdicts"])
def test_a_fault_of_ours_on_most_files_fails_the_run_and_the_next_build_tries_them_again(
    run, spark, collection, tmp_path, function
):
    command = match(collection, tmp_path / "store")
    printed = without_spark(*command, prelude=our_fault(function, "take-" if "hash" in function else ""), status=1)
    assert "ZeroDivisionError" in printed
    assert "The fault is ours" in printed
    run(*command)
    assert accepted(tmp_path / "store") == DEMO_MATCHES


@pytest.mark.ci_only
def test_a_fault_of_ours_on_one_file_is_a_reject_until_the_next_build(run, spark, collection, tmp_path):
    command = match(collection, tmp_path / "store")
    without_spark(*command, prelude=our_fault("hashing._hash", "take-1"))
    assert accepted(tmp_path / "store") == DEMO_MATCHES[1:]
    assert "(1 read in this run)" in run(*command)
    assert accepted(tmp_path / "store") == DEMO_MATCHES


def test_no_usable_file_is_a_mistake_in_the_call(collection, tmp_path):
    (tmp_path / "a.mid").write_text("<html>")
    flags = "--audio", collection / "audio", "--out", tmp_path / "store"
    assert "a.mid: not a MIDI file" in without_spark("match", "--midi", tmp_path / "a.mid", *flags, status=2)


@pytest.mark.parametrize(
    ("stop", "message"),
    [
        (lambda run, worker: os.kill(run, signal.SIGKILL), ""),
        (lambda run, worker: os.killpg(run, signal.SIGINT), "interrupted"),
        (lambda run, worker: os.kill(worker, signal.SIGKILL), "a worker process was killed"),
    ],
    ids=["killed", "interrupted", "worker killed"],
)
def test_a_run_that_is_stopped_leaves_no_worker_and_spark_finishes_it(
    run, matched, collection, tmp_path, stop, message
):
    process = start(*match(collection, tmp_path / "store"), prelude=HANG.format(sign=f"{tmp_path}/hanging-"))
    while not (signs := list(tmp_path.glob("hanging-*"))):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    stop(process.pid, int(signs[0].name.partition("-")[2]))
    _, printed = process.communicate(timeout=60)  # a worker would keep the pipes open
    assert message in printed
    assert "Traceback" not in printed
    assert run(*match(collection, tmp_path / "store")).count("(0 read in this run)") == 2
    assert contents(tmp_path / "store") == contents(matched)


def test_what_is_large_or_slow_or_wants_checkpoints_is_left_to_spark(collection, tmp_path, monkeypatch):
    def is_small(audio=collection / "audio", hasher="default", settings=None, store=None):
        store, paths = Store(str(store or tmp_path / "new")), {"midi": [f"{collection}/midi"], "audio": [str(audio)]}
        with store.writing(None if store.exists else load_hasher()):
            return bool(first_match.small_listings(store, load_hasher(hasher), paths, settings or Settings()))

    usual = Settings()
    assert is_small()
    assert not is_small(store=shutil.copytree(Path(__file__).parents[1] / "spark/store-2", tmp_path / "old"))
    assert not is_small(hasher="renders")
    assert not is_small(settings=replace(usual, search=replace(usual.search, exhaustive=True)))
    assert not is_small(settings=replace(usual, hash=replace(usual.hash, files_per_checkpoint=2)))
    assert not is_small(audio="s3a://bucket/audio")
    with open(tmp_path / "large.tar", "wb") as file:
        file.truncate(20 << 20)
    assert not is_small(audio=tmp_path / "large.tar")
    with monkeypatch.context() as patch:
        patch.setattr(multiprocessing.current_process(), "daemon", True)
        assert not is_small()
    with monkeypatch.context() as patch:
        patch.setattr(first_match, "sys", SimpleNamespace(platform="darwin"))
        assert not is_small()
    monkeypatch.setattr(first_match, "MOST_FILES", 6)
    assert not is_small()


def test_whoever_has_set_spark_up_gets_spark(monkeypatch):
    monkeypatch.setattr(session.SparkContext, "_gateway", None)
    for name in [name for name in os.environ if name.startswith(("SPARK_", "PYSPARK_"))]:
        monkeypatch.delenv(name)
    masters = None, "local", "local[3]", "yarn", "local[2,4]", "local-cluster[2,1,1024]"
    assert [session.plain_cores(master, {}) for master in masters] == [session._cpus(), 1, 3, 0, 0, 0]
    assert not session.plain_cores(None, {"spark.master": "local[2]"})
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")  # as under spark-submit
    assert not session.plain_cores(None, {})
