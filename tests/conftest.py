import json
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from installed import Installed

from midimatch_spark import Settings
from midimatch_spark.cli import main
from midimatch_spark.cli.demo import write_collection
from midimatch_spark.engines import choice

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the research data in ../shared, which is not part of the project")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.ci_only)


@pytest.fixture(scope="session", autouse=True)
def is_running():
    """A command uses a running Spark. Hide the session that the tests share, and give the true way to tell."""
    with pytest.MonkeyPatch.context() as patch:
        truly = choice._is_running
        patch.setattr(choice, "_is_running", lambda: False)
        yield truly


@pytest.fixture(autouse=True)
def on_spark_if_asked(request, is_running, monkeypatch):
    if "spark" in request.fixturenames:
        monkeypatch.setattr(choice, "_is_running", is_running)


@pytest.fixture(params=["embedded", pytest.param("spark", marks=pytest.mark.ci_only)])
def engine(request, is_running, monkeypatch):
    """Each engine in turn, which the commands then use too."""
    if request.param == "spark":
        request.getfixturevalue("spark")
        monkeypatch.setattr(choice, "_is_running", is_running)
    return choice.choose_engine("local[2]", Settings())


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from midimatch_spark import start_session

    session = start_session("local[2]", {"spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse"))})
    session.sparkContext.addPyFile(str(Path(__file__).with_name("msd_files.py")))  # it has work for tasks
    return session


@pytest.fixture(scope="session")
def collection(tmp_path_factory):
    """The demo's six MIDI files and seven recordings. Tests that change it take a copy."""
    folder = tmp_path_factory.mktemp("collection")
    write_collection(folder)
    return folder


@pytest.fixture(scope="session")
def matched(collection, tmp_path_factory):
    folder = tmp_path_factory.mktemp("matched") / "a [store] {1}"
    assert main(["match", "--midi", f"{collection}/midi", "--audio", f"{collection}/audio", "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="session")
def exported_store(matched, tmp_path_factory):
    """A copy of the matched collection's store whose pairs are aligned, for tests that only export it."""
    folder = shutil.copytree(matched, tmp_path_factory.mktemp("exported") / "store")
    assert main(["export", str(folder), "--out", str(folder.with_name("first"))]) == 0
    return folder


@pytest.fixture
def store(matched, tmp_path):
    """A copy of the matched collection's store."""
    return Path(shutil.copytree(matched, tmp_path / "a [store] {1}"))


@pytest.fixture
def run(capsys):
    """Call the command in this process, check its exit status, and return what it printed."""

    def call(*arguments, status=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return json.loads(printed.out) if "json" in arguments else printed.err if status else printed.out

    return call


@pytest.fixture
def told(capsys):
    """Call the command as `run` does, and return what it told the user beside its results."""

    def call(*arguments):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == 0, printed.err
        return printed.err

    return call


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The project as a user has it: a wheel, installed outside the checkout. Each call is a process of its own."""
    return Installed(tmp_path_factory.mktemp("installed"))
