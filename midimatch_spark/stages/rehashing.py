"""Hash a store's files again with another hasher: from their own files if they are there, or else from `features`."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from midimatch_spark.engines.engine import Dealt, Engine, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.hashing import descriptors
from midimatch_spark.hashing.frames import Frames, has_sound
from midimatch_spark.hashing.grid import CQT_FRAMES
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.analysis_files import is_analysis, read_analysis
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.hashing import REJECTED, hash_item, with_content
from midimatch_spark.stages.narrow import in_ranges, tasks_by
from midimatch_spark.stages.pairs import map_recordings
from midimatch_spark.stages.reading import ANALYSIS, AUDIO, Unhashed
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row

_FROM_FILE = f"audio_id string, audio_path string, reason string, {schemas.CONTENT}"
_ROWS_PER_TASK = 200


def from_files(engine: Engine, paths: Mapping[str, str], hasher: HasherFile, settings: Settings) -> Rows:
    """Hash the recordings at some paths, by their ids. One that is gone or has changed gets a `reason`."""
    rows = schemas.as_table(
        ({"audio_id": key, "audio_path": path} for key, path in paths.items()), "audio_id string, audio_path string"
    )
    return map_recordings(engine, _from_file, _FROM_FILE, rows, hasher, settings.hash.timeout_s)


def batch_again(
    engine: Engine, side: Side, batch: Rows, keys: pa.Table, hashed: Rows, hasher: HasherFile, settings: Settings
) -> Rows:
    """Give a batch's rows new content: what `from_files` has `hashed`, or else what their `features` give.

    `keys` has the `id` and the `path` of each row. One that fails becomes a reject, which keeps its id.
    """
    keys = in_ranges(keys, engine.task_count(len(keys), _ROWS_PER_TASK), together="path")
    inputs = (
        Dealt(hashed, _FROM_FILE, tasks_by(keys, "id", "audio_id")),
        Dealt(batch, schemas.HASHED, tasks_by(keys, "path")),
    )
    return engine.map(partial(_again, side, engine.share(hasher, hasher.digest), settings), schemas.HASHED, *inputs)


def _from_file(hasher: HasherFile, source: Source, rows: list[Row]) -> list[Row]:
    if is_analysis(source):
        item = Unhashed("", read_analysis(source).to_bytes(), kind=ANALYSIS)
    else:
        item = Unhashed("", source, kind=AUDIO)
    return list(with_content("audio", hasher, iter([rows[0] | {"hashed": hash_item(hasher, item, "")[0]}])))


def _again(side: Side, hasher: Shared[HasherFile], settings: Settings, hashed: Share, batch: Share) -> Iterator[Row]:
    contents = {row["audio_id"]: row for row in hashed if not row["reason"]}

    def renewed(row: Row) -> Row:
        if row["duration_s"] is None:
            return row
        if row["id"] in contents:
            return row | {name: contents[row["id"]][name] for name in schemas.names(schemas.CONTENT)}
        try:
            return row | {"hashed": isolated(hasher.value, settings.hash.timeout_s).call(_from_features, side, row)}
        except UnusableFile as error:
            return row | dict.fromkeys(schemas.names(schemas.CONTENT)) | {"status": REJECTED, "reason": str(error)}

    return with_content(side, hasher.value, map(renewed, batch))


def _from_features(file: HasherFile, side: Side, row: Row) -> Hashed:
    """A store keeps a MIDI file or an analysis itself. Of audio it keeps the mean of every four frames."""
    if not row["features"]:
        raise UnusableFile("the store has no copy of it. Put it back there.")
    if side == "midi" or not has_sound(row["features"]):
        item = Unhashed(row["path"], row["features"], kind=ANALYSIS if side == "audio" else None)
        return hash_item(file, item, "")[0]
    assert isinstance(file.hasher, TowerHasher)
    pooled = Frames.from_bytes(row["features"]).levels
    encoded = file.hasher.encode_levels(np.repeat(pooled, CQT_FRAMES, axis=0))
    features = Frames(pooled, encoded.embedding).to_bytes()
    return file.hasher.hashed(encoded, descriptors.Source.AUDIO, row["duration_s"], features)
