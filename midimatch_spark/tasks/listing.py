"""The rows of a listing: one for each file, or for each shard of a large zip."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa

from midimatch_spark.media.analysis_files import looks_like_analysis
from midimatch_spark.sources import collection
from midimatch_spark.sources.collection import Found, Side, Walk, is_archive, is_container, is_remote
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

# Several tasks read a large local zip, each for its share of the members.
_SHARD_BYTES = {"midi": 16 << 20, "audio": 256 << 20}
_MOST_SHARDS = 128
# The shard of a large local tar. Older stores shared those out too, and none of their shards may pass for the whole.
_WHOLE = -1
_FEW = 20_000  # files, which the driver lists in less time than a job takes
# What a typical file takes up in an archive, by which a container's work is guessed from its size.
TYPICAL_BYTES = {"midi": 10 << 10, "audio": 256 << 10}
WORTH_UNPACKING = 64  # files: fewer are hashed in less time than a second pass takes to start


def list_few_files(paths: Sequence[str], side: Side, most: int = _FEW) -> pa.Table | None:
    """List as `list_files` does, but in this process. Gives None if a path is remote or there are over `most`."""
    if not paths or any(map(is_remote, paths)):
        return None
    found: dict[tuple[str, int], Row] = {}
    for task in [task for path in paths for task in collection.plan_walks(path)]:
        for row in listed_rows(side, task, collection.walk(task)):
            same = found.setdefault((row["file"], row["shard"]), row)
            same |= {"root": min(same["root"], row["root"]), "likely": same["likely"] or row["likely"]}
            if len(found) > most:
                return None
    return schemas.as_table(found.values(), schemas.LISTING)


def guessed_files(listing: pa.Table, typical_bytes: int) -> np.ndarray:
    """Guess how many files each row of a listing stands for: one, or of a container as many as its size suggests."""
    size, shards, container = (listing[name].to_numpy() for name in ("size", "shards", "container"))
    return np.where(container, np.maximum(size // (shards * typical_bytes), 1), 1)


def listed_rows(side: Side, task: Walk, files: Iterable[Found]) -> Iterator[Row]:
    """Describe some files. `likely` turns true at the first file that may be music, and no later one is opened."""
    likely, is_local = False, task.root.startswith("/")
    for found in files:
        likely = likely or not is_local or _may_be_music(side, found.file)
        row = found._asdict() | {"root": task.root, "container": is_container(found.file), "likely": likely}
        shards = min(found.size // _SHARD_BYTES[side] + 1, _MOST_SHARDS) if is_local and is_archive(found.file) else 1
        if shards > 1 and not found.file.lower().endswith(".zip"):
            yield row | {"shard": _WHOLE, "shards": 1}
        else:
            yield from (row | {"shard": shard, "shards": shards} for shard in range(shards))


def _may_be_music(side: Side, file: str) -> bool:
    head = partial(collection.head_of, file)
    if is_archive(file) or collection.belongs_to(side, file, head):
        return True
    with suppress(OSError):
        return (
            side == "audio" and collection.may_be_analysis(file, head) and looks_like_analysis(collection.locate(file))
        )
    return True  # reading it will fail, and be reported
