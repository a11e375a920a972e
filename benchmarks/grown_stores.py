"""Large stores that are cheap to make: batches of altered copies of hashed tracks, which a release then publishes.

A copy has a real track's hashes, in another key and with a bit of each flipped, and keeps its descriptors and its
features. So it gets as far through the search as that track does. A few Lakh files are of a copied track's song, and
match the copies that are still in its key.
"""

import json
import shutil
import subprocess
import sys
import tarfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from releases import Release

from midimatch_spark.dtw.hamming import rotate

MODELS, PAIRS = 200, 3  # real tracks that are copied, and real pairs that a store has to export
_MODELS_PER_BATCH, _ROWS_PER_FILE, _ROWS_PER_GROUP = 2, 250, 8
_MOST_AS_REAL = 10_000  # tracks, which then take 130 KB each


def lay_out(data: Path, work: Path) -> Path:
    """Write the real files, and give their folder. It has `models`, `tracks` with their `midi`, and `lakh`."""
    if (files := work / "files").exists():
        return files
    (files / "midi").mkdir(parents=True)
    truth = pd.read_csv(data / "analyses/test/truth.csv").query("kind == 'features'").drop_duplicates("audio")[:PAIRS]
    for midi in truth["midi"]:
        shutil.copy(data / "analyses/test" / midi, files / "midi")
    hits, msd = (pd.read_parquet(data / f"{name}/test/tracks.parquet") for name in ("analyses", "msd"))
    is_paired = hits["track_id"].isin(truth["audio"])
    models = pd.concat([msd.query("duration > 3"), hits[~is_paired]])[:MODELS]
    for name, tracks in (("models", models), ("tracks", hits[is_paired])):
        tracks.to_parquet(work / "tracks.parquet")
        tool = data.parent / "tools/make_msd_files.py"
        subprocess.run([sys.executable, tool, work / "tracks.parquet", files / name], check=True)
    for name in ("test/strangers", "train/more-midi"):
        with tarfile.open(data / f"records/{name}.tar.xz") as archive:
            archive.extractall(files / "lakh" / name, filter="data")
    return files


def lakh_files(files: Path, count: int) -> list[Path]:
    """Draw some Lakh files: the strangers, and then transcriptions of the training songs."""
    rng = np.random.default_rng(0)
    kinds = (sorted((files / "lakh" / name).rglob("*.mid")) for name in ("test", "train"))
    return [file for kind in kinds for file in rng.permutation(kind)][:count]


def hash_models(release: Release, files: Path) -> float:
    """Make the stores `seed`, of the real pairs, and `models`. Gives the CPU seconds that hashing a track takes."""
    release.warm("seed: hash-audio", "hash-audio", files / "tracks", "--out", "seed")
    release.warm("seed: hash-midi", "hash-midi", files / "midi", "--out", "seed")
    few = release.warm("few: hash-audio", "hash-audio", files / "tracks", "--out", "few")
    many = release.warm("models: hash-audio", "hash-audio", files / "models", "--out", "models")
    return (many["cpu_s"] - few["cpu_s"]) / (MODELS - PAIRS)


def with_copies(release: Release, files: Path, tracks: int, batches: int) -> Path:
    """Make the store that is named by its number of tracks, as far as its batches."""
    hash_models(release, files)
    if not (store := release.folder / str(tracks)).exists():
        shutil.copytree(release.folder / "seed", store)
        models = hashed_rows(release.folder / "models", "hash-audio")
        add_batches(
            store, "hash-audio", _copies(models, tracks - PAIRS, batches, files), as_real=tracks <= _MOST_AS_REAL
        )
    return store


def grown(release: Release, files: Path, tracks: int, batches: int) -> dict[str, dict[str, float]]:
    """Make and match such a store. Gives the cost of each stage."""
    store = with_copies(release, files, tracks, batches)
    calls = {"hash-audio": (files / "tracks", "--out", store), "search": (store,), "rerank": (store,)}
    return {stage: release.warm(f"{tracks}: {stage}", stage, *rest) for stage, rest in calls.items()}


def hashed_rows(store: Path, stage: str) -> pa.Table:
    """Read all that a stage has hashed."""
    batches = json.loads((store / "midimatch.json").read_text())["stages"][stage]["batches"]
    return pa.concat_tables(pq.read_table(store / batch["piece"]) for batch in batches)


def add_batches(store: Path, stage: str, batches: Iterable[pa.Table], *, as_real: bool = True) -> None:
    """Leave a store as if a run had hashed these rows, and was killed before it wrote the table.

    Unless they are laid out `as_real` ones are, a batch keeps each distinct embedding once, and is read whole.
    """
    manifest = json.loads((store / "midimatch.json").read_text())
    state = manifest["stages"][stage]
    for rows in batches:
        (piece := store / f"_work/piece-{uuid.uuid4().hex[:12]}").mkdir()
        options = {"compression": {"features": "zstd", "embedding": "zstd"}, "write_statistics": False}
        if as_real:
            for start in range(0, len(rows), _ROWS_PER_FILE):
                file = piece / f"part-{start}.parquet"
                pq.write_table(
                    rows.slice(start, _ROWS_PER_FILE), file, _ROWS_PER_GROUP, use_dictionary=False, **options
                )
        else:
            pq.write_table(rows, piece / "part-0.parquet", use_dictionary=["features", "embedding"], **options)
        state |= {"numbered": state["numbered"] + 1, "pending": True}
        state["batches"].append({"number": state["numbered"], "piece": f"_work/{piece.name}"})
    (store / "midimatch.json").write_text(json.dumps(manifest))


def _copies(models: pa.Table, count: int, batches: int, files: Path) -> Iterator[pa.Table]:
    rng, models = np.random.default_rng(0), models.filter(models["duration_s"].is_valid()).combine_chunks()
    (archive := files / "copies.tar").touch()
    for batch, numbers in enumerate(np.array_split(np.arange(count), batches)):
        per_batch = max(_MODELS_PER_BATCH, -(-len(models) // batches))
        rows = models.take((batch * per_batch + numbers % per_batch) % len(models))
        shifts, columns = 4 * rng.integers(12, size=len(rows)), {}
        for name in ("hashes", "coarse_hashes"):
            lists = rows[name].combine_chunks()
            edges, hashes = lists.offsets.to_numpy(), lists.values.to_numpy().view(np.uint64)
            sizes = np.diff(edges)
            flips = np.uint64(1) << rng.integers(48, size=len(hashes), dtype=np.uint64)
            altered = rotate(hashes, np.repeat(shifts, sizes), 48) ^ flips
            columns[name] = pa.ListArray.from_arrays(edges, altered.view(np.int64))
        columns |= {"id": [rng.bytes(16).hex() for _ in numbers], "path": [f"{archive}!/{n}.h5" for n in numbers]}
        columns |= {name: [str(archive)] * len(rows) for name in ("root", "file")}
        for name, values in columns.items():
            rows = rows.set_column(rows.column_names.index(name), name, pa.chunked_array([values]))
        yield rows
