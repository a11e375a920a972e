"""A large MIDI folder against a home collection of clips, and the first run after an install, beside another release.

    python benchmarks/home_collection.py DATA WORK OTHER [--every N]

OTHER is a checkout of the release to compare with. The first run is the demo's `match` with an empty cache of kernels.
Then every MIDI file that lies loose under DATA, or one in N, is matched against all of its clips. Each command is a
process of its own, on all cores.
"""

import shutil
from pathlib import Path

import pandas as pd
import soundfile
from growth import parser_for
from releases import THIS, Release

LONGEST_CLIP_S = 37


def linked(files: list[Path], folder: Path) -> Path:
    if not folder.exists():
        folder.mkdir(parents=True)
        for number, file in enumerate(files):
            shutil.copy(file, folder / f"{number}{file.suffix}")
    return folder


def kilobytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1000


def figures_of(release: Release, midi: Path, clips: Path) -> dict[str, float]:
    release.cold("demo", "demo", "--out", "demo")
    demo = "--midi", "demo/midi", "--audio", "demo/audio", "--out", "first"
    first = release.cold("first run", "match", *demo, NUMBA_CACHE_DIR=str(release.folder / "kernels"))
    release.cold("one file", "match", "--midi", midi / "0.mid", "--audio", clips, "--out", "one")
    whole = release.cold("all files", "match", "--midi", midi, "--audio", clips, "--out", "all")
    files = len(pd.read_parquet(release.folder / "all/midis", columns=["midi_id"]))
    accepted = pd.read_parquet(release.folder / "all/matches", columns=["accepted"])["accepted"].sum()
    print(f"{release.name}: {files:,} distinct MIDI files, {accepted:,} accepted pairs")
    return {
        "first run, seconds on the clock": first["wall_s"],
        "first run, CPU seconds": first["cpu_s"],
        "all files, CPU seconds": whole["cpu_s"],
        "store, KB for each MIDI file": (kilobytes(release.folder / "all") - kilobytes(release.folder / "one")) / files,
    }


def main() -> None:
    parser = parser_for(__doc__, with_sizes=False)
    parser.add_argument("--every", type=int, default=1, metavar="N")
    args = parser.parse_args()
    midi = linked(sorted(args.data.rglob("*.mid"))[:: args.every], args.work / "midi")
    recordings = sorted(args.data.glob("records/*/audio/*"))
    short = [file for file in recordings if soundfile.info(file).duration <= LONGEST_CLIP_S]
    clips = linked(short, args.work / "clips")
    now, before = (figures_of(Release(checkout, args.work), midi, clips) for checkout in (THIS, args.other))
    for name in now:
        print(f"{name}: {now[name]:.1f} against {before[name]:.1f}, which is {now[name] / before[name]:.2f} of it")


if __name__ == "__main__":
    main()
