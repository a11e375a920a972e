"""The scripts in deploy/, against stand-ins for the programs and the indexes that they call."""

import os
import shutil
import subprocess
import sys
import threading
import tomllib
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from midimatch_spark.engines.spark.session import check_java

ROOT = Path(__file__).parents[2]


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def script(tmp_path):
    """Run one, with `tmp_path / "bin"` first on the path."""

    def call(name, *arguments, **variables):
        environment = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "HOME": str(tmp_path)} | variables
        return subprocess.run([ROOT / "deploy" / name, *arguments], env=environment, capture_output=True, text=True)

    return call


@pytest.fixture
def indexes(tmp_path):
    """A server on loopback. `/cpu` has a torch of no content, and `/default` has nothing."""
    version = next(line[7:] for line in (ROOT / "constraints.txt").read_text().split() if line.startswith("torch=="))
    (folder := tmp_path / "www/cpu/torch").mkdir(parents=True)
    with zipfile.ZipFile(folder / f"torch-{version}+cpu-py3-none-any.whl", "w") as wheel:
        about = f"torch-{version}+cpu.dist-info"
        wheel.writestr(f"{about}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}+cpu\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{about}/RECORD", "")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "www")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has two builds")
def test_torch_comes_from_the_cpu_index_and_set_up_goes_on_without_it(script, indexes, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    pip = sys.executable, "-m", "pip", "--python", tmp_path / "venv/bin/python"
    only_here = {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": f"{indexes}/default",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
    for index, installed in (("broken", False), ("cpu", True)):
        done = script("install-torch.sh", *pip, TORCH_INDEX=f"{indexes}/{index}", **only_here)
        assert done.returncode == 0
        assert ("the default one is used" in done.stderr) != installed
        assert bool(list(tmp_path.glob("venv/lib/*/site-packages/torch-*+cpu.dist-info"))) == installed


def test_an_intel_mac_is_told_before_anything_is_installed(script, tmp_path):
    program(tmp_path / "bin/uname", '[ "$1" = -s ] && echo Darwin || echo x86_64')
    program(tmp_path / "bin/apt-get", "echo installing")
    done = script("install-system.sh", "a-missing-program")
    assert (done.returncode, done.stdout) == (1, "")
    assert "Intel Macs" in done.stderr


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("minor", "refused"), [(10, True), (11, False), (14, False), (15, True)])
def test_make_refuses_a_python_that_the_pins_do_not_suit_before_anything_is_installed(tmp_path, minor, refused):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    program(tmp_path / "deploy/install-system.sh", "echo installing; exit 1")
    posing = f"import runpy, sys; sys.version_info = (3, {minor}, 0); runpy.run_path(sys.argv[1])"
    program(tmp_path / "posing", f'exec "{sys.executable}" -c "{posing}" "$@"')
    done = subprocess.run(["make", "demo", "PYTHON=./posing"], cwd=tmp_path, capture_output=True, text=True)
    assert ("installing" in done.stdout) != refused
    assert (f"needs Python 3.11 to 3.14, and this is 3.{minor}" in done.stderr) == refused


def test_homebrews_java_is_found_off_the_path(script, tmp_path, monkeypatch):
    program(tmp_path / "bin/java", "echo 'Unable to locate a Java Runtime.' >&2; exit 1")
    program(tmp_path / "bin/brew", f"echo {tmp_path}/brew")
    program(tmp_path / "bin/apt-get", "exit 7")
    program(tmp_path / "brew/opt/openjdk@17/bin/java", "echo 'openjdk version \"17.0.9\"' >&2")
    assert script("install-system.sh", NEEDS="java").returncode == 0
    monkeypatch.setattr(os, "environ", {"PATH": f"{tmp_path}/bin", "HOMEBREW_PREFIX": f"{tmp_path}/brew"})
    check_java()
    assert os.environ["JAVA_HOME"] == str((tmp_path / "brew/opt/openjdk@17").resolve())


@pytest.mark.parametrize(
    ("name", "first"),
    [("yarn", ["e.tar.gz"]), ("kubernetes", ["k8s://cluster", "image"]), ("dataproc", ["cluster", "e.tar.gz"])],
)
def test_a_submission_adds_to_the_clusters_defaults_and_passes_its_flags_on(script, tmp_path, name, first):
    for tool in ("spark-submit", "gcloud"):
        program(tmp_path / "bin" / tool, 'printf "%s\\n" "$@"')
    given = script(f"submit-{name}.sh", *first, "a store", "--out", "x", JOB="export").stdout.splitlines()
    assert given[-3:] == ["a store", "--out", "x"]
    assert any(argument.endswith("/jobs/export.py") for argument in given)
    assert "--properties-file" not in given
    assert "spark.driver.memoryOverhead=8g" in ",".join(given).split(",")


def test_a_nodes_own_numpy_is_kept_or_nothing_is_installed(script, tmp_path):
    for tool in ("apt-get", "dnf", "sudo"):
        program(tmp_path / "bin" / tool, "true")
    listed = "list) printf 'numpy==1.26.4\\npip==24.0\\npyarrow==15.0.2\\n'"
    program(tmp_path / "python", f'case $3 in {listed} ;; install) cat "$6"; exit 1 ;; esac')
    done = script("install-node.sh", tmp_path / "python")
    assert (done.returncode, done.stdout.split()) == (1, ["numpy==1.26.4", "pyarrow==15.0.2"])
    assert "Take a runtime with later ones" in done.stderr


def test_the_wheel_has_what_there_is_to_submit_and_brings_no_pyspark(tmp_path):
    (source := tmp_path / "source").mkdir()
    for name in ("jobs", "conf", "deploy", "midimatch_spark"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.safetensors"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    shared = {name.partition("share/midimatch/")[2] for name in zipfile.ZipFile(*tmp_path.glob("*.whl")).namelist()}
    assert {f"{file.parent.name}/{file.name}" for file in [*ROOT.glob("jobs/*.py"), *ROOT.glob("conf/*")]} <= shared
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert not [name for name in dependencies if "spark" in name]


def test_without_pyspark_the_clusters_own_is_used_or_else_one_line_says_so(tmp_path):
    (lib := tmp_path / "python/lib").mkdir(parents=True)
    with zipfile.ZipFile(lib / "pyspark.zip", "w") as archive:
        archive.writestr("pyspark/__init__.py", "print('its own')")
    command = [sys.executable, "-S", "-c", "import midimatch_spark.engines.spark, pyspark"]  # -S: nothing is installed
    with_home, without = (
        subprocess.run(command, cwd=ROOT, env=home, capture_output=True, text=True)
        for home in ({"SPARK_HOME": str(tmp_path)}, {})
    )
    assert with_home.stdout == "its own\n"
    assert "Spark was not found" in without.stderr
