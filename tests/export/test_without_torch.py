import subprocess
import sys

PROGRAM = """
import importlib, pkgutil, sys

class NoTorch:
    def find_spec(self, name, path=None, target=None):
        if name == "torch":
            raise ModuleNotFoundError("No module named 'torch'", name=name)

sys.meta_path.insert(0, NoTorch())
for package in "alignment catalog dtw export features labels media report sources".split():
    path = importlib.import_module(f"midimatch_spark.{package}").__path__
    for module in pkgutil.iter_modules(path, f"midimatch_spark.{package}."):
        importlib.import_module(module.name)

from midimatch_spark.cli import main
midi, audio, out = sys.argv[1:]
assert main(["align", midi, audio, "--out", out, "--jams"]) == 0
assert main(["labels", midi, audio, "--out", f"{out}/labels.csv"]) == 0
"""


def test_aligning_labelling_and_the_layouts_need_no_torch(collection, tmp_path):
    pair = f"{collection}/midi/song-1.mid", f"{collection}/audio/take-1.ogg"
    subprocess.run([sys.executable, "-c", PROGRAM, *pair, tmp_path], check=True)
    assert (tmp_path / "alignment.jams").exists() and (tmp_path / "labels.csv").exists()
