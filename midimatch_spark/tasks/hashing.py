"""From rows of a listing to rows of `schemas.HASHED`."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.analysis_files import analysis_id
from midimatch_spark.media.audio import stream_audio
from midimatch_spark.media.isolation import Isolated, progressing
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.tags import artist_and_title
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.items import content_id, is_member
from midimatch_spark.sources.remote import Connections
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated
from midimatch_spark.tasks.reading import ANALYSIS, AUDIO, Unhashed, read_file

HASHED, REJECTED, SKIPPED, ARCHIVE = "hashed", "rejected", "skipped", "archive"
LISTED = schemas.names(schemas.LISTED)
_TOGETHER = 32  # recordings whose profiles are measured in one pass, one in each lane

Work = Iterator[tuple[Row, Unhashed]]  # each item, with the `LISTED` columns of its file


def read_all(side: Side, connections: Connections, child: Isolated, files: Iterator[Any]) -> Work:
    """Yield the items of some rows of a listing."""
    for file in files:
        listed, item = {name: getattr(file, name) for name in LISTED}, None
        for item in read_file(side, file, connections, child):
            yield listed, item
        if item is None:  # a row all the same, to show that it has been read
            yield listed, Unhashed(file.file)


def hash_all(side: Side, hasher: HasherFile, settings: Settings, work: Work) -> Iterator[Row]:
    """Give a row for each item. Of copies, only the first has the content."""
    child, seen = isolated(hasher, settings.hash.timeout_s), set[str]()
    results = (listed | _result(item, listed["shard"], child, settings.rerank.soundfont, seen) for listed, item in work)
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


def _result(item: Unhashed, shard: int, child: Isolated, soundfont: str, seen: set[str]) -> Row:
    if item.source is None:
        empty_shard = shard > 0 and not is_member(item.path)  # it stands for no file
        status = REJECTED if item.reason else ARCHIVE if empty_shard else SKIPPED
        return {"path": item.path, "status": status, "reason": item.reason}
    try:
        row: Row = {"path": item.path, "status": HASHED}
        row["id"] = analysis_id(item.source, item.track_id) if item.kind == ANALYSIS else content_id(item.source)
        if row["id"] not in seen:
            row["hashed"], more = child.call(_hash, item, soundfont)
            row |= {name: getattr(item, name) for name in schemas.names(schemas.NAMES)} | more
            seen.add(row["id"])
    except (UnusableFile, OSError) as error:
        return {"path": item.path, "status": REJECTED, "reason": str(error)}
    return row


def _hash(file: HasherFile, item: Unhashed, soundfont: str) -> tuple[Hashed, Row]:
    """The hashes, and the columns that reading the file has filled."""
    assert item.source is not None
    if item.kind == AUDIO:
        blocks = stream_audio(item.source, rough=file.generation.rough_resampling)
        hashed = file.hasher.hash_audio(progressing(blocks))
        return hashed, dict(zip(("artist", "title"), artist_and_title(item.source), strict=True))
    assert isinstance(item.source, bytes)
    if item.kind == ANALYSIS:
        return file.hasher.hash_analysis(Analysis.from_bytes(item.source)), {}
    midi = read_midi(item.source)
    # The store keeps the MIDI file itself. It is small, and later stages then need no way back into an archive.
    return file.hasher.hash_midi(midi, soundfont)._replace(features=item.source), {"repairs": list(midi.repairs)}
