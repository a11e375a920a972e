"""A first and a second day on a laptop, on all cores, against another release in the same run.

    python benchmarks/laptop.py FOLDER WORK OTHER

FOLDER has midi/ and audio/. OTHER is a checkout of the release to compare with. Each command is a process of its own.
Each release matches and exports its demo first, so that neither pays for compiling its kernels, which happens once
after an install. It ends by saying which tables differ between the releases, and between the two engines.
"""

import shutil
import sys
from pathlib import Path

import pandas as pd
from releases import THIS, Cost, Release

TABLES = ("midis", "recordings", "candidates", "matches", "rejects")


def costs_of(release: Release, folder: Path) -> dict[str, Cost]:
    release.cold("demo", "demo", "--out", "demo")
    release.cold("demo: export", "export", "demo/store", "--out", "demo/dataset", "--format", "jams")
    first = "match", "--midi", folder / "midi", "--audio", folder / "audio", "--out"
    costs = {"match": release.cold("match", *first, "store")}
    costs["match through Spark"] = release.cold("match through Spark", *first, "spark", *release.through_spark())
    costs["sql"] = release.cold("sql", "sql", "store", "select midi_path from matches where accepted limit 2")

    accepted = pd.read_parquet(release.folder / "store/matches").query("accepted")
    late = Path(accepted.drop_duplicates("midi_id", keep=False)["midi_path"].min())
    shutil.copytree(folder / "midi", midi := release.folder / "midi", dirs_exist_ok=True, copy_function=shutil.copy)
    (copy := midi / late.relative_to(folder / "midi")).unlink()
    match = "match", "--midi", midi, "--audio", folder / "audio", "--out", "growing"
    export = "export", "growing", "--out", "dataset", "--format", "jams"
    release.cold("match without one file", *match)
    costs["export"] = release.cold("export", *export)
    shutil.copy(late, copy)
    costs["one more file"] = release.cold("one more file", *match)
    costs["export of one more pair"] = release.cold("export of one more pair", *export)
    return costs


def differing(one: Path, other: Path) -> dict[str, list[str]]:
    """Name the columns that differ, in each table of two stores."""
    found = {}
    for name in TABLES:
        tables = [pd.read_parquet(store / name) for store in (one, other)]
        keys = [key for key in ("midi_id", "audio_id", "path") if key in tables[0]]
        mine, theirs = (table.sort_values(keys, ignore_index=True).map(_comparable) for table in tables)
        found[name] = [column for column in theirs if not theirs[column].equals(mine.get(column))]
    return {name: columns for name, columns in found.items() if columns}


def _comparable(value: object) -> object:
    return tuple(value) if pd.api.types.is_list_like(value) else value


if __name__ == "__main__":
    folder, work, other = (Path(argument).resolve() for argument in sys.argv[1:])
    now, before = (costs_of(Release(checkout, work), folder) for checkout in (THIS, other))
    for command in now:
        for unit, name in (("cpu_s", "CPU seconds"), ("wall_s", "seconds on the clock")):
            mine, theirs = now[command][unit], before[command][unit]
            print(f"{command}: {mine:.1f} {name} against {theirs:.1f}, which is {mine / theirs:.2f} of it")
    print("Between the engines:", differing(work / "this/store", work / "this/spark") or "no table differs")
    print("Between the releases:", differing(work / "this/store", work / "other/store") or "no table differs")
