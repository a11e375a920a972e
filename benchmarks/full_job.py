"""The subset job and the full job on analyses, in core-hours, projected from runs on one core.

    python benchmarks/full_job.py DATA WORK OTHER [--midis N] [--tracks N] [--batches N]

OTHER is a checkout of the release to compare with. A stage's cost for each MIDI file is the slope between adding one
Lakh file to a store and adding many. The search's cost is split into a part for each file and a part for each pair by
running it in a store of three tracks too. Each release chooses its engine as it does for a user.

Copies of one track come near a MIDI file all together or not at all, so the large store has too few candidates. Either
release's re-rank among a million is therefore its cost for each pair that it looks at in the subset, times `top_k`.
"""

import shutil
from pathlib import Path

import pandas as pd
from grown_stores import add_batches, grown, hash_models, hashed_rows, lakh_files, lay_out
from growth import SUBSET, SUBSET_BATCHES, parser_for
from releases import THIS, Release

from midimatch_spark import Settings

SUBSET_JOB, FULL_JOB = (176_581, SUBSET), (176_581, 1_000_000)
MIDIS_PER_TILE = 4096  # each so many read all blocks of recordings again


class Bench:
    """One release's Lakh files, hashed once in a store for each size of sample."""

    def __init__(self, release: Release, files: Path, sizes: list[int]) -> None:
        release.warm_up(files / "midi", files / "models")
        self.release, self.files, self.track_s = release, files, hash_models(release, files)
        drawn, costs = lakh_files(files, 1 + sum(sizes))[1:], []
        for size in sizes:
            (folder := release.folder / f"midi-{size}").mkdir(exist_ok=True)
            for n in range(size):
                shutil.copy(drawn.pop(), folder / f"{n}.mid")
            costs.append(release.warm(f"{size} files: hash-midi", "hash-midi", folder, "--out", f"lakh-{size}"))
        self.midi_s = (costs[-1]["cpu_s"] - costs[0]["cpu_s"]) / (sizes[-1] - sizes[0])

    def adding(self, store: object, size: int, stages: tuple[str, ...]) -> dict[str, float]:
        """Add a sample to a store, and give the CPU seconds of some stages."""
        release, label = self.release, f"{store} and {size} files"
        if f"{label}: publish" not in release.costs:
            rows = hashed_rows(release.folder / f"lakh-{size}", "hash-midi")
            add_batches(release.folder / str(store), "hash-midi", [rows])
        release.warm(f"{label}: publish", "hash-midi", self.files / "midi", "--out", store)
        return {stage: release.warm(f"{label}: {stage}", stage, store)["cpu_s"] for stage in stages}

    def slopes(self, store: object, size: int, stages: tuple[str, ...] = ("search", "rerank")) -> dict[str, float]:
        """Give the CPU seconds of some stages for each MIDI file."""
        one, many = (self.adding(store, count, stages) for count in (1, size))
        return {stage: max(many[stage] - one[stage], 0) / (size - 1) for stage in stages}

    def searching_alone_s(self, size: int) -> float:
        """Measure what the search costs for each MIDI file, whatever the number of tracks."""
        if not (self.release.folder / "tiny").exists():
            shutil.copytree(self.release.folder / "seed", self.release.folder / "tiny")
        self.release.warm("tiny: search", "search", "tiny")
        return self.slopes("tiny", size, ("search",))["search"]


def project(bench: Bench, job: tuple[int, int], tracks: int, each: dict[str, float], alone_s: float) -> float:
    """Print and give a job's core-hours, from the costs for `each` MIDI file in a store of so many `tracks`."""
    (midis, recordings), costs = job, bench.release.costs
    pair_s, times = max(each["search"] - alone_s, 0) / tracks, recordings / tracks
    reading_s = costs[f"{tracks} and 1 files: search"]["cpu_s"] * times * midis / MIDIS_PER_TILE
    seconds = {
        "hash-midi": bench.midi_s * midis,
        "hash-audio": bench.track_s * recordings + costs[f"{tracks}: hash-audio"]["cpu_s"] * times,
        "search": (alone_s + pair_s * recordings) * midis + costs[f"{tracks}: search"]["cpu_s"] * times + reading_s,
        "rerank": each["rerank"] * midis,
    }
    hours, total = (
        {stage: round(float(value) / 3600, 2) for stage, value in seconds.items()},
        sum(seconds.values()) / 3600,
    )
    print(f"{bench.release.name}, {midis:,} by {recordings:,}: {total:.1f} core-hours, {hours}")
    each_ms = {"track": bench.track_s, "hash-midi": bench.midi_s, "search": alone_s, "rerank": each["rerank"]}
    print(
        f"  {pair_s * 1e6:.2f} us a pair; ms:", {name: round(1e3 * float(value), 1) for name, value in each_ms.items()}
    )
    return total


def hours_of(release: Release, files: Path, midis: int, tracks: int, batches: int) -> tuple[float, float]:
    """Project the subset job and the full job."""
    bench = Bench(release, files, [1, midis])
    alone_s = bench.searching_alone_s(midis)
    grown(release, files, SUBSET, SUBSET_BATCHES)
    subset = project(bench, SUBSET_JOB, SUBSET, each := bench.slopes(SUBSET, midis), alone_s)
    looked_at = pd.read_parquet(release.folder / f"{SUBSET}/candidates", columns=["verify"])["verify"].sum() / midis
    print(f"  the judge looks at {looked_at:.1f} pairs for each MIDI file")
    grown(release, files, tracks, batches)
    each = {"rerank": each["rerank"] / looked_at * Settings().search.top_k} | bench.slopes(tracks, midis, ("search",))
    full = project(bench, FULL_JOB, tracks, each, alone_s)
    release.close()
    return subset, full


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--midis", type=int, default=3000, help="Lakh files that are run")
    args = parser.parse_args()
    files = lay_out(args.data, args.work)
    releases = (Release(checkout, args.work) for checkout in (THIS, args.other))
    now, before = (hours_of(release, files, args.midis, args.tracks, args.batches) for release in releases)
    for name, mine, theirs in zip(("subset", "full job"), now, before, strict=True):
        print(f"The {name} is {theirs / mine:.2f} times cheaper")


if __name__ == "__main__":
    main()
