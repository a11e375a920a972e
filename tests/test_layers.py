import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import midimatch_spark

# Top to bottom. Packages on one line do not import each other.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"api"},
    {"runs"},
    {"stages"},
    {"engines"},
    {"lookup"},
    {"model"},
    {"published"},
    {"export"},
    {"report", "catalog", "transcription"},
    {"training"},
    {"labels"},
    {"rendering"},
    {"songs"},
    {"reranking"},
    {"alignment"},
    {"searching"},
    {"hashing"},
    {"store"},
    {"dtw"},
    {"features"},
    {"settings"},
    {"media"},
    {"sources"},
    {"known_answers"},
    {"build", "errors", "jit", "limits", "threads", "__init__"},
]
# These serve a published system, and so may load one.
FOR_PUBLISHED = (
    "published/",
    "runs/fingerprints",
    "runs/tune",
    "cli/train_fingerprints",
)
ROOT = Path(midimatch_spark.__file__).parent


def modules_named(node):
    """By an import, or in a string such as `import_module` takes."""
    if isinstance(node, ast.Import):
        return [one.name for one in node.names]
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "a relative import would pass unseen"
        return [f"{node.module}.{one.name}" for one in node.names]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return re.findall(r"^midimatch_spark\.[\w.]+", node.value)
    return []


def imports():
    for file in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            for name in modules_named(node):
                yield file, file.relative_to(ROOT).parts[0].removesuffix(".py"), name.split(".")


def test_imports_point_only_downward():
    depth = {name: n for n, layer in enumerate(LAYERS) for name in layer} | {"__version__": len(LAYERS)}
    upward = {
        f"{file.relative_to(ROOT)} imports {name[1]}"
        for file, package, name in imports()
        if name[0] == "midimatch_spark" and name[1:] and name[1] != package and depth[name[1]] <= depth[package]
    }
    assert not upward


def test_only_the_engines_know_where_a_task_runs():
    folders = {
        file.parent.relative_to(ROOT).as_posix() for file, _, name in imports() if name[0] in ("pyspark", "py4j")
    }
    assert folders == {"engines/spark"}
    particular = (["engines", "spark"], ["engines", "embedded"], ["engines", "pool"])
    assert not {package for _, package, name in imports() if name[1:3] in particular} & {"runs", "stages"}


def test_help_loads_no_heavy_library():
    program = "import sys, midimatch_spark.cli as c\ntry: c.main(['--help'])\nfinally: print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "hash-audio" in loaded
    assert not {"numpy", "torch", "numba", "pyspark", "pyarrow"} & set(loaded)


def test_the_default_path_loads_no_published_system(collection, tmp_path):
    """Every module of the default path is imported, and the commands that pick a system by name are run."""
    modules = [
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts)
        for file in ROOT.rglob("[!_]*.py")
        if not file.relative_to(ROOT).as_posix().startswith(FOR_PUBLISHED)
    ]
    midi, audio = f"{collection}/midi/song-1.mid", f"{collection}/audio/take-1.ogg"
    store = shutil.copytree(Path(__file__).parent / "spark/store-1", tmp_path / "store")
    calls = [
        ["align", midi, audio, "--out", str(tmp_path)],
        ["transcribe", audio, "--out", f"{tmp_path}/notes.csv"],
        ["identify", audio, "--store", str(store)],
    ]
    program = (
        "import importlib, sys, midimatch_spark.cli as c\n"
        f"for name in {modules!r}: importlib.import_module(name)\n"
        f"for call in {calls!r}: assert c.main(call) == 0\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()[-1].split()
    assert "midimatch_spark.transcription.cqt_model" in loaded
    assert [name for name in loaded if name.startswith("midimatch_spark.published")] == []


def test_the_public_names_are_those_of_the_manual_and_each_is_what_it_is_called():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    documented = set(re.findall(r"^\| `(\w+)", page, re.MULTILINE))
    assert set(midimatch_spark.__all__) == documented
    assert documented <= set(dir(midimatch_spark))
    assert not documented & {path.stem for path in ROOT.iterdir()}, "a submodule would hide the name once imported"
    for name in documented:
        public = getattr(midimatch_spark, name)
        assert (public.__name__, bool(public.__doc__)) == (name, True)
