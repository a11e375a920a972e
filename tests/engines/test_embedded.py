"""The embedded engine as a user has it: each command in a process of its own, with no Java, no pyspark and no torch."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from msd_files import hdf5, track
from tables import DEMO_MATCHES, MAIN, accepted, contents, match, rows

from midimatch_spark.store.schemas import EXPORTED

LACKING = """
import sys
class Lacking:
    def find_spec(name, *arguments):
        if name in ("pyspark", "py4j", "torch"):
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Lacking)
"""
HANG = """
import os, signal, time, midimatch_spark.stages.blocks as blocks
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with it ignored
def search_tile(*arguments):
    open({sign!r} + str(os.getpid()), "w")
    time.sleep(600)
blocks.search_tile = search_tile
"""


def start(*arguments, prelude=""):
    """The `prelude` runs first in the command's process, and in each worker."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_"))}
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "sitecustomize.py").write_text(LACKING + prelude)
    environment |= {"JAVA_HOME": "/nowhere", "PYTHONPATH": os.pathsep.join([folder.name, os.getenv("PYTHONPATH", "")])}
    command = [sys.executable, "-m", "midimatch_spark", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
    process.folder = folder
    return process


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


def test_a_first_and_a_second_day_need_no_java_and_no_torch(untidy, tmp_path):
    store = tmp_path / "store"
    later = (untidy / "midi/song-4.mid").rename(tmp_path / "song-4.mid")
    without_spark(*match(untidy, store))
    assert "(9 searched" in without_spark(*match(untidy, store), "--midi", later)
    assert "6 MIDI files are 6 songs" in without_spark("songs", store)
    assert without_spark("export", store, "--out", tmp_path / "out").startswith("5 pairs")
    without_spark("report", store, "--out", tmp_path / "report", "--sample", 2)
    assert len(list(tmp_path.glob("report/media/*"))) == 10
    assert str(later) in without_spark("sql", store, "select paths[0] from midis")


@pytest.mark.parametrize("settings", ["", "[search]\ntop_k = 3\n[rerank]\ntop = 2\nthreshold = 0.001"])
def test_both_engines_leave_the_same_store_and_each_goes_on_with_the_others(run, spark, untidy, tmp_path, settings):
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
    for store, call in ((mine, run), (sparks, without_spark)):
        assert "(6 searched" in call(*match(untidy, store), "--config", config)
        if not settings:
            call("songs", store)
            call("export", store, "--out", f"{store}-out")
    tables = MAIN if settings else (*MAIN, "songs", *EXPORTED)
    assert contents(mine, tables) == contents(sparks, tables)


def test_a_midi_file_that_the_judge_fails_on_is_a_reject_and_the_others_are_matched(collection, tmp_path):
    prelude = (
        "import midimatch_spark.reranking.verification as judging; read = judging.read_midi\n"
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
import midimatch_spark.media.isolation, midimatch_spark.stages.hashing, midimatch_spark.stages.judging
midimatch_spark.media.isolation.build_digest = lambda: "earlier"
sound = midimatch_spark.stages.{function}
def faulty(*arguments):
    return 1 / 0 if {on!r} in repr(arguments) else sound(*arguments)
faulty.__module__, faulty.__qualname__ = sound.__module__, sound.__qualname__
midimatch_spark.stages.{function} = faulty
"""


@pytest.mark.parametrize("function", ["hashing.hash_item", "judging._verdicts"])
def test_a_fault_of_ours_on_most_files_fails_the_run_and_the_next_build_tries_them_again(
    run, collection, tmp_path, function
):
    command = match(collection, tmp_path / "store")
    printed = without_spark(*command, prelude=our_fault(function, "take-" if "hash" in function else ""), status=1)
    assert "ZeroDivisionError" in printed
    assert "The fault is ours" in printed
    run(*command)
    assert accepted(tmp_path / "store") == DEMO_MATCHES


def test_a_fault_of_ours_on_one_file_is_a_reject_until_the_next_build(run, collection, tmp_path):
    command = match(collection, tmp_path / "store")
    without_spark(*command, prelude=our_fault("hashing.hash_item", "take-1"))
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
def test_a_run_that_is_stopped_leaves_no_worker_and_the_next_finishes_it(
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
