"""How costs grow with a store: a run in many batches, adding one MIDI file, and `find`. All are in CPU seconds.

    python benchmarks/growth.py DATA WORK OTHER [--tracks N] [--batches N]

OTHER is a checkout of the release to compare with. `grown_stores.py` says how the stores are made: their tracks are
not hashed, and all that follows hashing is run. `full_job.py` can use the same WORK.
"""

import argparse
from pathlib import Path

from grown_stores import grown, lakh_files, lay_out
from releases import THIS, Release

SUBSET, SUBSET_BATCHES = 10_000, 5  # as one core hashes them


def parser_for(description: str | None, *, with_sizes: bool = True) -> argparse.ArgumentParser:
    """Make the arguments that this benchmark shares with others."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("data", "work", "other"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    if with_sizes:
        parser.add_argument("--tracks", type=int, default=200_000, help="in the large store")
        parser.add_argument("--batches", type=int, default=1000, help="of the large store")
    return parser


def whole_run(release: Release, files: Path, tracks: int, batches: int) -> float:
    costs = grown(release, files, tracks, batches)
    costs["export"] = release.warm(f"{tracks}: export", "export", tracks, "--out", f"export-{tracks}")
    seconds = {stage: cost["cpu_s"] for stage, cost in costs.items()}
    peaks = {name: max(cost[name] for cost in costs.values()) for name in ("driver_mb", "worker_mb")}
    print(f"{tracks:,} tracks in {batches:,} batches: {sum(seconds.values()):.0f} s, {seconds}, {peaks}", flush=True)
    return sum(seconds.values())


def adding_s(release: Release, files: Path, tracks: int) -> float:
    """One `match` from a cold start, with one MIDI file more."""
    paths = "--midi", files / "midi", *lakh_files(files, 1), "--audio", files / "tracks"
    return release.cold(f"{tracks}: adding one", "match", *paths, "--out", tracks, "--master", "local[1]")["cpu_s"]


def main() -> None:
    args = parser_for(__doc__).parse_args()
    files, this, other = lay_out(args.data, args.work), Release(THIS, args.work), Release(args.other, args.work)
    whole_run(this, files, 100, 2)  # warms the session
    small, large = (whole_run(this, files, args.tracks // part, args.batches // part) for part in (10, 1))
    print(f"Ten times the tracks and batches take {large / small:.1f} times as long")
    for release in (this, other):
        grown(release, files, SUBSET, SUBSET_BATCHES)
        release.close()

    for label in ("find, compiling", "find"):
        find_s = this.cold(label, "find", *lakh_files(files, 1), "--store", SUBSET)["cpu_s"]
    small, large = (adding_s(this, files, tracks) for tracks in (SUBSET, args.tracks))
    print(f"Adding one MIDI file: {small:.0f} s at {SUBSET:,} tracks, and {large:.0f} s at {args.tracks:,}")
    before = adding_s(other, files, SUBSET)
    print(f"find: {find_s:.1f} s, which is {find_s / before:.1%} of the other release's {before:.0f} s for adding it")


if __name__ == "__main__":
    main()
