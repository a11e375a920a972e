"""One whole `match` from nothing on all cores, and its `export`, against another release in the same run.

    python benchmarks/laptop.py FOLDER WORK OTHER

FOLDER has midi/ and audio/. OTHER is a checkout of the release to compare with. Each matches and exports its demo
first, so that neither pays for compiling its kernels, which happens once after an install.
"""

import sys
from pathlib import Path

from releases import THIS, Cost, Release


def costs_of(release: Release, folder: Path) -> dict[str, Cost]:
    release.cold("demo", "demo", "--out", "demo")
    # The exports are in a running Spark of one core, because that of commit a1464a2 cannot start one.
    release.warm("demo: starting Spark", "demo", "--out", "demo-again", *release.through_spark())
    release.warm("demo: export", "export", "demo/store", "--out", "demo/dataset", "--format", "jams")
    match = "match", "--midi", folder / "midi", "--audio", folder / "audio", "--out"
    costs = {"match": release.cold("match", *match, "store")}
    costs["match through Spark"] = release.cold("match through Spark", *match, "again", *release.through_spark())
    costs["export"] = release.warm("export", "export", "store", "--out", "dataset", "--format", "jams")
    release.close()
    return costs


if __name__ == "__main__":
    folder, work, other = (Path(argument).absolute() for argument in sys.argv[1:])
    now, before = (costs_of(Release(checkout, work), folder) for checkout in (THIS, other))
    for command in now:
        for unit, name in (("cpu_s", "CPU seconds"), ("wall_s", "seconds on the clock")):
            mine, theirs = now[command][unit], before[command][unit]
            print(f"{command}: {mine:.0f} {name} against {theirs:.0f}, which is {theirs / mine:.2f} times as fast")
