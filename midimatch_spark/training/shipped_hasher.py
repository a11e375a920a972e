"""Make the shipped hasher's file again from its towers: its reference, descriptors, cut-offs and odds.

    python -m midimatch_spark.training.shipped_hasher DATA OUT.safetensors [more flags of `midimatch train`]

It lays out the training halves of DATA beside OUT, lists the pairs, and calls `midimatch train --keep-towers`. Beside
the pairs that DATA lists, a recording is paired with up to five transcriptions of its title. Renders teach the judge
what chance does for a soloist. They need Debian's fluid-soundfont-gm, or a `--soundfont`.
"""

import csv
import re
import shutil
import subprocess
import sys
import tarfile
from collections import defaultdict
from pathlib import Path

import pandas as pd

from midimatch_spark.songs.titles import title_key
from midimatch_spark.sources.items import content_id

MOST_VERSIONS = 5
SOUNDFONTS = [f"/usr/share/sounds/sf2/{name}.sf2" for name in ("FluidR3_GM", "FluidR3_GM", "TimGM6mb")]


def lay_out(data: Path, folder: Path) -> dict[str, str]:
    """Unpack the MIDI files, and file each recording under its title. Returns the titles by the recordings' paths."""
    records = data / "records/train"
    titles = {}
    if not (folder / "more").exists():
        with tarfile.open(records / "more-midi.tar.xz") as archive:
            archive.extractall(folder / "more", filter="data")
    sources = {records / row.audio: row.title for row in pd.read_csv(records / "titles.csv").fillna("").itertuples()}
    for tracks in (data / "analyses/train/tracks.parquet", data / "msd/train/tracks.parquet"):
        unpacked = folder / tracks.parts[-3]
        if not unpacked.exists():
            subprocess.run([sys.executable, data.parent / "tools/make_msd_files.py", tracks, unpacked], check=True)
        by_id = pd.read_parquet(tracks, columns=["track_id", "title"]).set_index("track_id").title
        sources |= {file: by_id[file.stem] for file in sorted(unpacked.rglob("*.h5"))}
    for source, title in sources.items():
        # Calibration tells by the names that a MIDI file and a recording may be one song, and are no wrong pair.
        target = folder / "recordings" / source.stem / f"{title_key(title) or source.stem}{source.suffix}"
        target.parent.mkdir(parents=True, exist_ok=True)
        titles[str(shutil.copy2(source, target))] = target.stem
    return titles


def list_pairs(data: Path, folder: Path, titles: dict[str, str]) -> Path:
    """Write the CSV of pairs, and give its path."""
    by_title = defaultdict(list)
    versions = defaultdict[str, dict[str, Path]](dict)
    by_stem = {Path(path).parent.name: path for path in titles}
    for file in sorted((folder / "more").rglob("*.mid")):
        by_title[title_key(re.sub(r"\.\d+$", "", file.stem))].append(file)
    for half in (data / name / "train" for name in ("records", "analyses", "msd")):
        for row in pd.read_csv(half / "truth.csv").query("kind != 'same-title'").itertuples():
            versions[by_stem[Path(row.audio).stem]][content_id((half / row.midi).read_bytes())] = half / row.midi
    for recording, title in titles.items():
        for file in by_title[title]:
            if len(versions[recording]) < MOST_VERSIONS:
                versions[recording].setdefault(content_id(file.read_bytes()), file)
    rows = [(file, recording, titles[recording]) for recording, files in versions.items() for file in files.values()]
    with open(folder / "pairs.csv", "w", newline="") as pairs:
        csv.writer(pairs).writerows([("midi", "audio", "song"), *rows])
    return folder / "pairs.csv"


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    data, out = (Path(argument).absolute() for argument in sys.argv[1:3])
    folder = out.with_suffix(".data")
    pairs = list_pairs(data, folder, lay_out(data, folder))
    flags = ["--pairs", pairs, "--background", folder / "recordings", "--strangers", folder / "more"]
    flags += ["--midi", data / "transcriptions/train", data / "pop909/train/0[0-5]*"]
    flags += sys.argv[3:]
    flags += [] if "--soundfont" in flags else ["--soundfont", *SOUNDFONTS]
    command = [sys.executable, "-m", "midimatch_spark", "train", "--keep-towers", "--out", out, *flags]
    sys.exit(subprocess.run(list(map(str, command))).returncode)
