"""Time a shuffled batch of 16 windows of 10 s from each layout, beside another checkout that reads the same exports.

    python benchmarks/window_batches.py ../shared/data WORK MuseScore_General_Full.sf3 --beside CHECKOUT

The recordings are renders of the test performances, as stereo MP3 at 44,100 Hz. Each window is of another recording,
which that process has not read before. The times are CPU seconds, and the median of three processes.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from labels import inputs
from releases import THIS, Release

import midimatch_spark as mm

BATCH = 16
# The recordings' paths are put in by hand, since an earlier checkout may not open this one's store.
_TIMING = f"""
import json, pathlib, random, sys, time
import midimatch_spark as mm
export, paths, calls = json.loads(sys.argv[1])
windows = mm.windows(export, 10)
random.Random(0).shuffle(windows)
chosen = {{one.audio_id: one._replace(audio=one.audio or pathlib.Path(paths[one.audio_id])) for one in windows}}
first, *batch = list(chosen.values())[: {BATCH} + 1]
assert len(batch) == {BATCH}
for call in calls:
    getattr(first, call)()
started = time.process_time()
for window in batch:
    for call in calls:
        getattr(window, call)()
print(time.process_time() - started)
"""


def batch_s(checkout: Path, export: Path, paths: dict[str, str], *calls: str) -> float:
    command = [sys.executable, "-c", _TIMING, json.dumps([str(export), paths, calls])]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return sorted(float(subprocess.check_output(command, env=environment, cwd=export)) for _ in range(3))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("soundfont")
    parser.add_argument("--beside", type=Path, required=True, metavar="CHECKOUT")
    args = parser.parse_args()
    work = args.work.resolve()
    midi, renders, _ = inputs("piano", args.data.resolve(), work, args.soundfont)
    (audio := work / "mp3").mkdir(exist_ok=True)
    for render in sorted(renders.iterdir())[-BATCH - 1 :]:
        if not (mp3 := audio / f"{render.stem}.mp3").exists():
            subprocess.run(["ffmpeg", "-v", "error", "-i", render, "-ac", "2", "-ar", "44100", mp3], check=True)

    release, one_core, rows = Release(THIS, work), ("--master", "local[1]"), {}
    release.cold("match mp3", "match", "--midi", *midi, "--audio", audio, "--out", "mp3", *one_core)
    recordings = mm.open_store(release.folder / "mp3").table("recordings").to_pandas()
    paths = dict(zip(recordings.audio_id, recordings.paths.str[0], strict=True))
    for layout in ("lakh", "jams", "musicnet"):
        release.cold(f"export {layout}", "export", "mp3", "--out", layout, "--format", layout, "--best", *one_core)
        export = release.folder / layout
        other, this = (batch_s(one, export, paths, "samples", "piano_roll") for one in (args.beside.resolve(), THIS))
        rows[layout] = {"sound and roll, other": other, "sound and roll": this, "times faster": other / this}
        rows[layout]["chroma and targets"] = batch_s(THIS, export, paths, "chroma", "targets")
    print(f"The recordings last {recordings.duration_s.mean():.0f} s on average.")
    print(pd.DataFrame(rows).round(2))


if __name__ == "__main__":
    main()
