"""Hash the listed files, into one row for each file, archive member or track. Its `status` says how it fared.

A tar can be read only from its start. So that all cores share a large one, one task first *unpacks* it into chunks,
reading it once, and those are dealt out. A remote zip and an aggregate go the same way.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Dealt, Engine, Layout, Reach, Rows, Shared
from midimatch_spark.engines.pacing import pace
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.analysis_files import analysis_id
from midimatch_spark.media.audio import stream_audio
from midimatch_spark.media.isolation import Isolated, progressing
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.scores import as_midi
from midimatch_spark.media.tags import artist_and_title
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.items import content_id, is_member
from midimatch_spark.stages import chunks
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.listing import TYPICAL_BYTES, guessed_files
from midimatch_spark.stages.narrow import in_ranges, in_turn
from midimatch_spark.stages.reading import ANALYSIS, AUDIO, Unhashed, items_in, read_items
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

HASHED, REJECTED, SKIPPED, ARCHIVE = "hashed", "rejected", "skipped", "archive"
LAYOUT = Layout("zstd")
# `number` counts a container's items. `place` does too, but counts a large item as several.
UNPACKED = f"{schemas.LISTED}, path string, reason string, {schemas.NAMES}, number long, place long, {chunks.COLUMNS}"
ITEM = "file string, number long"  # names an unpacked item
_WORTH_UNPACKING = 64  # files: fewer are hashed in less time than a second pass takes to start
_ALWAYS_UNPACKED = 4000  # files: so many take too long to be one task with no checkpoint
_TOGETHER = 32  # recordings whose profiles are measured in one pass, one in each lane

Items = Iterator[tuple[Row, Unhashed]]  # each with the `LISTED` columns of its file


class Hashing:
    """The ways to hash the files of one side."""

    def __init__(self, engine: Engine, side: Side, hasher: HasherFile, settings: Settings, reach: Reach) -> None:
        self._engine = engine
        self._side = side
        self._reach = reach
        self._task = _Task(side, engine.share(hasher, hasher.digest), settings, reach)

    def is_large(self, listing: pa.Table) -> np.ndarray:
        """Say which rows are containers that outweigh a task's share. Many small ones keep all cores busy."""
        weights = guessed_files(listing, self._side)
        share = weights.sum() // (self._engine.tasks_per_core * self._engine.cores)
        return (listing["shards"].to_numpy() == 1) & (weights >= np.clip(share, _WORTH_UNPACKING, _ALWAYS_UNPACKED))

    def in_place(self, listing: pa.Table) -> Rows:
        """Have each row of a listing read and hashed by one task."""
        # Copies of a MIDI file have one size, so they meet and are hashed once. So have all previews of one bit rate.
        is_midi = self._side == "midi" and not listing["container"].to_numpy().any()
        count = self._engine.task_count(len(listing))
        files = in_turn(listing.sort_by([("size", "descending")]), count, together="size" if is_midi else None)
        return self._engine.map_files(self._task.hash_listed, schemas.HASHED, files, self._reach)

    def unpack(self, containers: pa.Table) -> Rows:
        """Read the items of some containers into `UNPACKED` rows. An analysis keeps only what the hasher needs."""
        files = in_turn(containers.sort_by([("size", "descending")]), self._engine.cores)
        return self._engine.map_files(self._task.unpack, UNPACKED, files, self._reach)

    def unpacked(self, rows: Rows, items: pa.Table) -> Rows:
        """Hash some of the rows that `unpack` gave. `items` names each once, by the columns `ITEM`."""
        keys = schemas.names(ITEM)
        items = items.select(keys).sort_by([(name, "ascending") for name in keys])
        tasks = in_ranges(items, self._engine.task_count(len(items)))
        return self._engine.map(self._task.hash_chunks, schemas.HASHED, Dealt(rows, UNPACKED, tasks, [*keys, "part"]))


def hash_item(file: HasherFile, item: Unhashed, soundfont: str) -> tuple[Hashed, Row]:
    """Give an item's hashes, and the columns that reading it has filled."""
    assert item.source is not None
    if item.kind == AUDIO:
        hashed = file.hasher.hash_audio(progressing(stream_audio(item.source, rough=file.rough_resampling)))
        return hashed, dict(zip(("artist", "title"), artist_and_title(item.source), strict=True))
    assert isinstance(item.source, bytes)
    if item.kind == ANALYSIS:
        return file.hasher.hash_analysis(Analysis.from_bytes(item.source)), {}
    # The store keeps the MIDI file, or the one that a score gives. So later stages need no archive, and parse no XML.
    midi = read_midi(data := as_midi(item.source))
    return file.hasher.hash_midi(midi, soundfont)._replace(features=data), {"repairs": list(midi.repairs)}


def id_of(item: Unhashed) -> str:
    """Make an item's `midi_id` or `audio_id`."""
    assert item.source is not None
    return analysis_id(item.source, item.track_id) if item.kind == ANALYSIS else content_id(item.source)


def with_content(side: Side, hasher: HasherFile, results: Iterator[Row]) -> Iterator[Row]:
    """Turn the `Hashed` that some rows have as "hashed" into the columns `schemas.CONTENT`."""
    while group := list(islice(results, _TOGETHER)):
        new = [row for row in group if "hashed" in row]
        hashed = [row.pop("hashed") for row in new]
        if side == "audio":
            hashed = hasher.searcher().with_profiles(hashed)
        for row, one in zip(new, hashed, strict=True):
            row |= {"duration_s": round(one.duration_s, 3), "profile": one.profile, "features": one.features}
            row |= {"hashes": one.hashes.view(np.int64), "coarse_hashes": one.coarse.view(np.int64)}
            row |= {"descriptors": one.descriptors.tobytes() or None, "embedding": one.embedding or None}
        yield from group


class _Task(NamedTuple):
    side: Side
    hasher: Shared[HasherFile]
    settings: Settings
    reach: Reach

    @property
    def child(self) -> Isolated:
        return isolated(self.hasher.value, self.settings.hash.timeout_s)

    def hash_listed(self, files: Share) -> Iterator[Row]:
        return self._hash_all(item for file in files.paced() for item in self._read(file))

    def unpack(self, files: Share) -> Iterator[Row]:
        for file in files:
            place = 0
            guessed = file["size"] // TYPICAL_BYTES[self.side] + 1
            for number, (listed, item) in enumerate(pace(self._read(file), guessed)):
                row = listed | item._asdict() | {"number": number, "place": place}
                for chunk in [{"part": 0}] if item.source is None else chunks.chunks_of(item.source):
                    place += 1
                    yield row | chunk

    def hash_chunks(self, rows: Share) -> Iterator[Row]:
        def items() -> Items:
            for _, group in groupby(rows.paced(), itemgetter("file", "number")):
                first = next(group)
                known = {name: first[name] for name in Unhashed._fields if name != "source"}
                whole = nullcontext() if first["content"] is None else chunks.put_together(chain([first], group))  # noqa: B031
                with whole as source:
                    yield _listed(first), Unhashed(source=source, **known)

        return self._hash_all(items())

    def _read(self, file: Row) -> Items:
        item = None
        for item in read_items(self.side, items_in(self.side, file, self.reach.connections), self.child.call):
            yield _listed(file), item
        if item is None:  # a row all the same, to show that it has been read
            yield _listed(file), Unhashed(file["file"])

    def _hash_all(self, items: Items) -> Iterator[Row]:
        """Give a row for each item. Of copies, only the first has the content."""
        seen = set[str]()
        results = (listed | self._result(item, listed["shard"], seen) for listed, item in items)
        return with_content(self.side, self.hasher.value, results)

    def _result(self, item: Unhashed, shard: int, seen: set[str]) -> Row:
        if item.source is None:
            is_empty_shard = shard > 0 and not is_member(item.path)  # it stands for no file
            status = REJECTED if item.reason else ARCHIVE if is_empty_shard else SKIPPED
            return {"path": item.path, "status": status, "reason": item.reason}
        try:
            row: Row = {"path": item.path, "status": HASHED, "id": id_of(item)}
            if row["id"] not in seen:
                row["hashed"], more = self.child.call(hash_item, item, self.settings.rerank.soundfont)
                row |= {name: getattr(item, name) for name in schemas.names(schemas.NAMES)} | more
                seen.add(row["id"])
        except (UnusableFile, OSError) as error:
            return {"path": item.path, "status": REJECTED, "reason": str(error)}
        return row


def _listed(file: Row) -> Row:
    return {name: file[name] for name in schemas.names(schemas.LISTED)}
