"""Measure how well MIDI files are grouped by song, and what it costs.

    python benchmarks/songs.py run WORK ../shared/data/songs/test.tar.xz
    python benchmarks/songs.py run WORK ../shared/data/songs/test.tar.xz \\
        ../shared/data/records/train/more-midi.tar.xz ../shared/data/records/test/strangers.tar.xz
    python benchmarks/songs.py cost WORK ../shared/data/songs/test.tar.xz      # from a tenth of the files, and from all

Files are named `Artist/Title.N.mid`. Those of one title are one song if the artist is the same, and count neither way
otherwise. Each command runs as a process of its own, and its CPU time includes the JVM and the workers. Linux only.
"""

import argparse
import ctypes
import os
import re
import subprocess
import sys
import tarfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from midimatch_spark import open_store
from midimatch_spark.features.cqt import unit_rows
from midimatch_spark.songs.neighbours import nearest_pairs
from midimatch_spark.training.song_weights import names_of

LAKH_FILES = 178_561
_ADOPT_ORPHANS = 36  # PR_SET_CHILD_SUBREAPER: the JVM and its workers outlive the command by a moment


def command_cpu_s(*arguments: object) -> float:
    """Run a command of midimatch on one core, and give the CPU seconds of all that it started."""
    ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1)
    before = sum(os.times()[2:4])
    subprocess.run([sys.executable, "-m", "midimatch_spark", *map(str, arguments), "--master", "local[1]"], check=True)
    with suppress(ChildProcessError):
        while True:
            os.wait()
    return sum(os.times()[2:4]) - before


def group(store: Path, paths: list[Path]) -> float:
    seconds = command_cpu_s("hash-midi", *paths, "--out", store), command_cpu_s("songs", store)
    print("CPU: {:.0f} s for hash-midi, and {:.0f} s for songs".format(*seconds), flush=True)
    return sum(seconds)


def score(paths: list[str], songs: list) -> None:
    (artists, titles), numbers = names_of(paths), np.unique(songs, return_inverse=True)[1]
    artists, titles = (np.unique(keys, return_inverse=True)[1] for keys in (artists, titles))
    joined, same_title = numbers[:, None] == numbers, titles[:, None] == titles
    right = np.triu(same_title & (artists[:, None] == artists), 1)
    found, wrong = (joined & right).sum(), (joined & ~same_title).sum() // 2
    print(
        f"{len(paths):,} files: {found / right.sum():.1%} of {right.sum():,} pairs joined, at a precision of ", end=""
    )
    print(f"{found / (found + wrong):.1%}. The songs with several titles:")
    members: dict[int, Counter] = defaultdict(Counter)
    for path, number in zip(paths, numbers.tolist(), strict=True):
        members[number][re.sub(r"(\.\d+)?\.mid$", "", "/".join(path.split("/")[-2:]))] += 1
    for number, names in sorted(members.items(), key=lambda item: -len(item[1])):
        if len(set(titles[numbers == number])) > 1:
            print("  ", " | ".join(f"{name} x{count}" for name, count in names.items()))


def paths_by_id(store: Path) -> dict[str, str]:
    return {
        row["midi_id"]: row["paths"][0] for row in open_store(store).table("midis", ["midi_id", "paths"]).to_pylist()
    }


def score_store(store: Path) -> None:
    paths, songs = paths_by_id(store), open_store(store).table("songs").to_pydict()
    score([paths[key] for key in songs["midi_id"]], songs["song_id"])


def cost(work: Path, archive: Path) -> None:
    """All grows with the files but the search for neighbours, which grows with their square. It is timed apart."""
    with tarfile.open(archive) as tar:
        tar.extractall(work / "all", filter="data")
    files = sorted((work / "all").rglob("*.mid"))
    few, many = group(work / "tenth", files[: len(files) // 10]), group(work / "whole", [work / "all"])
    each_s = (many - few) / (len(files) - len(files) // 10)
    descriptors, started = (
        unit_rows(np.random.default_rng(0).normal(size=(LAKH_FILES, 128)).astype("f4")),
        time.process_time(),
    )
    list(nearest_pairs(descriptors, np.arange(256)))
    search_s = (time.process_time() - started) / 256 * LAKH_FILES
    print(f"{1000 * each_s:.0f} ms for each file, and {search_s:.0f} s to find all of Lakh's neighbours")
    print(f"All of Lakh: {(few + each_s * LAKH_FILES + search_s) / 3600:.1f} core-hours")
    score_store(work / "whole")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=("run", "cost"))
    parser.add_argument("work", type=Path)
    parser.add_argument("paths", type=Path, nargs="+")
    args = parser.parse_args()
    if args.task == "cost":
        return cost(args.work, args.paths[0])
    group(args.work, args.paths)
    return score_store(args.work)


if __name__ == "__main__":
    main()
