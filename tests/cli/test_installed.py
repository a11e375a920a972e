"""Every command and every job, each as a process of its own, from the installed wheel."""

import json
import re
import shutil
from pathlib import Path

import pyspark
import pytest
from installed import CHECKOUT
from tables import contents, rows

from midimatch_spark.cli import guide

# For each command: what follows its name, in the `project` folder, and a word of what it must print or a file that
# it must write.
CALLS = {
    "find": ("midi/song-2.mid --store store --top 1", "take-2.ogg"),
    "hash-midi": ("midi/song-1.mid --out new", "1 hashed"),
    "hash-audio": ("audio/take-1.ogg --out new", "1 hashed"),
    "search": ("store --top-k 2", "12 candidates"),
    "rerank": ("store --config top.toml", "5 accepted"),
    "review": ("store review.csv", "4 accepted"),
    "songs": ("store", "6 MIDI files are 6 songs"),
    "labels": ("midi/song-1.mid audio/take-1.ogg --out a.csv", Path("a.csv")),
    "transcribe": ("audio/take-1.ogg --out a.mid", Path("a.mid")),
    "pair": ("--midi midi --catalog catalog.csv --out a.csv", Path("a.csv")),
    "tune": ("--midi midi/song-1.mid midi/song-2.mid --files 2 --trials 1 --out a.toml", Path("a.toml")),
}
# These files run the other commands in the same way, and look closer at what they give.
ELSEWHERE = ("docs/tutorial.md", "tests/lookup/test_identify.py")
README = re.findall(r"^midimatch .*", (CHECKOUT / "README.md").read_text(), re.MULTILINE)


@pytest.fixture
def project(collection, matched, tmp_path):
    """A folder with the demo's `midi` and `audio`, and their `store`."""
    shutil.copytree(matched, tmp_path / "store")
    for side in ("midi", "audio"):
        shutil.copytree(collection / side, tmp_path / side)
    (tmp_path / "top.toml").write_text("[rerank]\ntop = 2")
    (tmp_path / "catalog.csv").write_text("audio,artist,title\naudio/take-1.ogg,midi,song-1\n")
    (tmp_path / "review.csv").write_text("midi,audio,accepted\nsong-1.mid,take-1.ogg,no\n")
    return tmp_path


def test_no_command_is_left_out():
    text = "".join((CHECKOUT / file).read_text() for file in ELSEWHERE)
    elsewhere = re.findall(r'(?:^\$ |"|=\S+ )midimatch ([a-z-]+)', text, re.MULTILINE)
    assert {name for group in guide.GROUPS.values() for name in group} == {*CALLS, *elsewhere}


def test_the_package_that_runs_is_the_wheels(installed, tmp_path):
    printed = installed.shell("python -c 'import midimatch_spark as mm; print(mm.__file__)'", tmp_path)
    assert printed.startswith(str(installed.prefix))


@pytest.mark.parametrize("command", CALLS)
@pytest.mark.ci_only
def test_a_command_works_from_a_cold_start(installed, project, command):
    arguments, sign = CALLS[command]
    printed = installed.shell(f"midimatch {command} {arguments}", project)
    assert (project / sign).stat().st_size if isinstance(sign, Path) else sign in printed


@pytest.mark.ci_only
def test_the_commands_of_the_readme_work_one_after_the_other(installed, collection, tmp_path):
    for folder, file in (("midi", "midi/song-2.mid"), ("Music", "audio/take-2.ogg")):
        (tmp_path / folder).mkdir()
        shutil.copy(collection / file, tmp_path / folder)
    printed = [installed.shell(command.replace("~/", "./"), tmp_path) for command in README]
    assert f"{tmp_path}/Music/take-2.ogg" in printed[0]
    assert (tmp_path / "report/index.html").exists()
    assert len(list(tmp_path.glob("dataset/lmd_aligned/**/*.mid"))) == 1


@pytest.mark.ci_only
def test_each_job_runs_under_spark_submit(installed, collection, matched, tmp_path):
    jobs, submit = installed.prefix / "share/midimatch/jobs", Path(pyspark.__file__).parent / "bin/spark-submit"
    calls = {
        "hash_midi": f"{collection}/midi --out store",
        "hash_audio": f"{collection}/audio --out store",
        "search": "store",
        "rerank": "store",
        "match": f"--midi {collection}/midi --audio {collection}/audio --out store",
        "songs": "store",
        "export": "store --out dataset --format jams",
    }
    assert {job.stem for job in (CHECKOUT / "jobs").glob("*.py")} == set(calls)
    quick = "--master 'local[2]' --driver-java-options '-XX:TieredStopAtLevel=1 -XX:+UseSerialGC'"
    for job, arguments in calls.items():
        printed = installed.shell(
            f"SPARK_HOME={submit.parents[1]} {submit} {quick} {jobs}/{job}.py {arguments}", tmp_path
        )
        assert ("Nothing to do" in printed) == (job == "match")
    assert contents(tmp_path / "store") == contents(matched)
    written = [json.loads(file.read_text()) for file in tmp_path.glob("dataset/jams/**/*.jams")]
    assert len(written) == len(rows(tmp_path / "store", "alignments")) == 5
