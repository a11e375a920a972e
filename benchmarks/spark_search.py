"""The search stage through Spark, on one core, against the published scalar method and the bare kernel.

    python benchmarks/spark_search.py STORE WORK [exhaustive] [pair] [scaling] [million]

STORE gives real hashes (the benchmark's store will do). They are copied with a few bits flipped, and in other keys,
into tables of the sizes wanted. Every MIDI file is cut or repeated to 196 s, the published median.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from baselines import published_pair_s
from kernel import lane_rate
from processes import peak_megabytes

import midimatch_spark as mm
from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.settings import SearchSettings

MIDI_ROWS, CLIP_ROWS = 1056, 162


def write_copies(store: Path, table: str, count: int, folder: Path) -> str:
    midis, rng = table == "midis", np.random.default_rng(0)
    real, rows = pq.read_table(store / table).to_pandas(), MIDI_ROWS if table == "midis" else CLIP_ROWS
    real = real if midis else real[real["hashes"].map(len) == rows]
    sizes = {"hashes": rows, "coarse_hashes": -(-rows // 8)}
    hashes = {name: np.array([np.resize(one, size) for one in real[name]], np.uint64) for name, size in sizes.items()}
    folder = folder / f"{table}-{count}"
    folder.mkdir(parents=True, exist_ok=True)
    for start in range(0, count, 50_000):
        which = np.arange(start, min(start + 50_000, count))
        source, shifts = which % len(real), 4 * rng.integers(12, size=(len(which), 1))
        columns = {"midi_id" if midis else "audio_id": [f"{n:032x}" for n in which]}
        for name, array in hashes.items():
            flips = np.uint64(1) << rng.integers(48, size=array[source].shape, dtype=np.uint64)
            columns[name] = list((rotate(array[source], shifts, 48) ^ flips).view(np.int64))
        if not midis:
            columns["profile"] = list(real["profile"].to_numpy()[source])
        pq.write_table(pa.table(columns), folder / f"{start}.parquet", row_group_size=10_000)
    return str(folder)


def main() -> None:
    store, work, parts = (
        Path(sys.argv[1]),
        Path(sys.argv[2]),
        sys.argv[3:] or ["exhaustive", "pair", "scaling", "million"],
    )
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the JVM and the worker share this one core
    spark, hasher = mm.start_session("local[1]"), mm.load_hasher(store / "_work/hasher.safetensors")

    def search(midis: int, recordings: int, *, exhaustive: bool = False) -> float:
        tables = [
            spark.read.parquet(write_copies(store, *size, work))
            for size in (("midis", midis), ("recordings", recordings))
        ]
        settings, published_s = mm.Settings(search=SearchSettings(exhaustive=exhaustive)), published_pair_s()
        with peak_megabytes() as peaks:
            started = time.monotonic()
            mm.search(*tables, hasher, settings).write.mode("overwrite").parquet(str(work / "candidates"))
            seconds = time.monotonic() - started
        pair_s, published_s = seconds / (midis * recordings), (published_s + published_pair_s()) / 2
        print(
            f"{midis:,} x {recordings:,}: {seconds:.1f} s, {pair_s * 1e6:.2f} us a pair, "
            f"{published_s / pair_s:.0f} times "
            f"the published method in one key ({published_s * 1e6:.0f} us); peak MB {dict(peaks)}",
            flush=True,
        )
        return seconds

    search(4, 6000)  # warms the JVM and the worker
    if "exhaustive" in parts:
        before = lane_rate(48)
        rate = 100 * 4096 * 12 * MIDI_ROWS * CLIP_ROWS / search(100, 4096, exhaustive=True)
        print(f"exhaustive: {2 * rate / (before + lane_rate(48)):.0%} of the bare kernel's rate")
    if "scaling" in parts:
        base = search(32, 16_000)
        print(f"ten times the recordings: {search(32, 160_000) / base:.1f} times the time")
        print(f"ten times the MIDI files: {search(320, 16_000) / base:.1f} times the time")
    if "pair" in parts:
        search(256, 65_000)
    if "million" in parts:
        search(48, 1_000_000)


if __name__ == "__main__":
    main()
