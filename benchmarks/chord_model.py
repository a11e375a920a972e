"""Train the model of docs/chord-model.md on an export of the training analyses, and score it against the experts.

    python benchmarks/chord_model.py ../shared/data WORK

The page's own code is run. It trains with the labels' weights, and then with every known frame weighed alike. The test
tracks get no MIDI file. Beside those stands a rule that learns nothing: the triad that fits a second of chroma best.
"""

import argparse
import contextlib
import importlib
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from releases import THIS, Release
from scipy.ndimage import uniform_filter1d

import midimatch_spark as mm

SEEDS = 5
Namer = Callable[[np.ndarray], np.ndarray]  # from chroma to each frame's index in the vocabulary


def analyses(data: Path, work: Path, part: str) -> Path:
    if not (folder := work / f"analyses-{part}").exists():
        tool = data.parent / "tools/make_msd_files.py"
        subprocess.run([sys.executable, tool, data / f"analyses/{part}/tracks.parquet", folder], check=True)
    return folder


def by_templates(chroma: np.ndarray, rate: int) -> np.ndarray:
    triads = [np.roll(np.isin(range(12), (0, third, 7)), root) for third in (4, 3) for root in range(12)]
    return 1 + (uniform_filter1d(chroma, rate, axis=0) @ np.transpose(triads)).argmax(axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    data, work = args.data.resolve(), args.work.resolve()
    release, one_core = Release(THIS, work), ("--master", "local[1]")
    inputs = "--midi", data / "analyses/train/midi", "--audio", analyses(data, work, "train")
    release.cold("match", "match", *inputs, "--out", "store", *one_core)
    release.cold("export", "export", "store", "--out", "dataset", "--best", *one_core)

    torch.set_num_threads(1)
    page: dict = {}
    with contextlib.chdir(release.folder):
        exec(re.findall(r"^```python\n(.*?)^```", (THIS / "docs/chord-model.md").read_text(), re.M | re.S)[0], page)
        chroma, chords, weights = page["examples"]("train")
        recordings = {window.audio_id for window in mm.windows("dataset", split="train", labels="chords")}
    rate, names = page["RATE"], np.array(page["CHORDS"])
    print(f"{len(recordings)} training recordings, with {(weights > 0).sum() / rate / 3600:.1f} hours of chords")

    sys.path.append(str(data.parent / "tools"))
    scorer = importlib.import_module("score_charts")
    truth = dict(
        list(pd.read_parquet(data / "charts/test/labels.parquet").query("kind == 'chord'").groupby("track_id"))
    )
    tests = {
        file.stem: mm.chroma(file, rate) for file in analyses(data, work, "test").rglob("*.h5") if file.stem in truth
    }

    def score(name_frames: Namer) -> float:
        counts = []
        for track, own in tests.items():
            guess = {"time": np.arange(len(own)) / rate, "duration": 1 / rate, "value": names[name_frames(own)]}
            counts.append(scorer.chords(truth[track], pd.DataFrame(guess | {"confidence": 1.0})))
        return sum(one["chords_right"] for one in counts) / sum(one["chords"] for one in counts)

    def trained(seed: int, frame_weights: torch.Tensor) -> Namer:
        torch.manual_seed(seed)
        model = page["train"](chroma, chords, frame_weights)
        return lambda own: model(torch.from_numpy(own.T)).argmax(0).numpy()

    print(f"Major and minor chords of {len(tests)} test tracks, by time:")
    print(f"  triad templates      {score(lambda own: by_templates(own, rate)):.1%}")
    for name, frame_weights in (("with the weights", weights), ("without the weights", (weights > 0).float())):
        scores = [score(trained(seed, frame_weights)) for seed in range(SEEDS)]
        print(f"  {name:20} {np.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%} over {SEEDS} seeds)")


if __name__ == "__main__":
    main()
