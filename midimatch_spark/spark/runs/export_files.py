"""Make the files of an export on the executors.

An executor that shares the driver's disk writes its files itself. Any other hands them to the driver, which writes
many at a time.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from pyspark.sql import DataFrame

from midimatch_spark.build import build_digest
from midimatch_spark.errors import UnusableFile
from midimatch_spark.export.choice import fit_of
from midimatch_spark.export.edits import content_digest
from midimatch_spark.export.folder import Doorway, ExportFolder
from midimatch_spark.export.layout import AlignedPair, Entry, Layout
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.isolation import progressing
from midimatch_spark.settings import Settings
from midimatch_spark.sources.items import Source
from midimatch_spark.spark.inputs.matched import map_recordings
from midimatch_spark.spark.progress import showing
from midimatch_spark.spark.runs.aligning import KEY, stored_pairs, table_of
from midimatch_spark.spark.runs.pairs import described
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.stages.hashing import TASKS_PER_CORE
from midimatch_spark.spark.store import SparkStore
from midimatch_spark.spark.versions import from_arrow
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated

# A row for each file, or with a `reason` for each pair that failed. `data` is there if the driver must write it.
_MADE = "midi_id string, audio_id string, audio_path string, reason string, name string, digest string, data binary"
_LOADS_PER_CORE = 16  # of `Layout.pairs_at_once`, between checkpoints
_MOST_CHECKPOINTS = 32
_DRIVER_BYTES = 32 << 20  # that the driver holds before it writes them


class Written(NamedTuple):
    """`names` are the files that are there to stay. The failures are rows with the ids and a `reason`."""

    names: set[str]
    failed_pairs: list[Row]
    failed_copies: list[Row]


class _Maker(NamedTuple):
    """What an executor needs to make and deliver files."""

    layout: Layout
    min_quality: float
    settings: Settings
    doorway: Doorway

    def files(self, _: HasherFile, source: Source | None, rows: list[Row]) -> list[Row]:
        """Make the files that each row `names`. Rows that name the same ones fill them together, the fittest first."""
        made, rows = [], sorted(rows, key=lambda row: (row["names"], -row["fit"], row["midi_id"]))
        for names, sharing in progressing(groupby(rows, itemgetter("names"))):
            first, *fellows = (AlignedPair.of(row, self.min_quality, self.settings.align) for row in sharing)
            contents = self.layout.contents(first._replace(source=source, fellows=fellows))
            made += [self._delivered(name, contents[kind]) for kind, name in json.loads(names).items()]
        return made

    def files_without_sound(self, hasher: Any, rows: Iterator[Any]) -> Iterator[Row]:
        child = isolated(hasher.value, self.settings.hash.timeout_s)
        for row in rows:
            try:
                yield from child.call(self.files, None, [row._asdict()])
            except UnusableFile as error:
                yield row._asdict() | {"reason": str(error)}

    def copy(self, _: HasherFile, source: Source, rows: list[Row]) -> list[Row]:
        """An analysis from JSON has no file that the Million Song Dataset's readers could open."""
        data, name = source if isinstance(source, bytes) else Path(source).read_bytes(), rows[0]["copy"]
        return [self._delivered(name, data) if data.startswith(b"\x89HDF") else {"name": name}]

    def _delivered(self, name: str, data: bytes) -> Row:
        data = bytes(data)
        return {"name": name, "digest": content_digest(data), "data": None if self.doorway.write(name, data) else data}


def write_files(
    store: SparkStore,
    folder: ExportFolder,
    layout: Layout,
    placed: Sequence[tuple[Row, Entry]],
    min_quality: float,
    settings: Settings,
) -> Written:
    """Write those files of some aligned pairs that the folder lacks, or holds in another version."""
    stamps, copies, pairs = defaultdict[str, str](str), dict[str, Row](), list[tuple[Row, dict[str, str]]]()
    for pair, entry in placed:
        names = layout.files_of(entry)
        inputs = [build_digest(), min_quality, *(pair[name] for name in (*KEY, "track_id", "artist", "title"))]
        for name in names.values():
            stamps[name] = digest_of(stamps[name], inputs)  # of all the pairs that fill it
        pairs.append((pair, names))
        if layout.analysis_path and pair["kind"] == "analysis":
            name = layout.analysis_path.format(**entry._asdict())
            stamps[name], copies[name] = entry.audio_id, pair | {"copy": name}
    if not (outdated := folder.outdated(stamps)):
        return Written(set(stamps), [], [])

    lacking = ((pair, {kind: name for kind, name in names.items() if name in outdated}) for pair, names in pairs)
    to_make = [pair | {"names": json.dumps(names), "fit": fit_of(pair)} for pair, names in lacking if names]
    to_copy = [pair for name, pair in copies.items() if name in outdated]
    size = _LOADS_PER_CORE * layout.pairs_at_once * cores(store.spark)
    steps = [(False, batch) for batch in _batches(to_make, size)] + [(True, batch) for batch in _batches(to_copy, size)]
    written = Written(stamps.keys() - outdated, [], [])
    with showing("export", store.spark) as progress, folder.writing(outdated) as doorway:
        maker = _Maker(layout, min_quality, settings, doorway)
        for number in progress.count(len(steps)):
            is_copy, batch = steps[number]
            made = _copies(store, batch, maker) if is_copy else _files(store, batch, maker)
            names_done, failed = _receive(store, folder, made, stamps, len(batch) // layout.pairs_at_once + 1)
            written.names.update(names_done)
            (written.failed_copies if is_copy else written.failed_pairs).extend(failed)
    written.names.update(name for name in outdated - written.names if folder.has(name))  # the disk may be unmounted
    return written


def _batches(pairs: list[Row], size: int) -> list[list[Row]]:
    """A recording is never divided."""
    batches, size = list[list[Row]](), max(size, len(pairs) // _MOST_CHECKPOINTS)
    for _, together in groupby(sorted(pairs, key=itemgetter("paths", "audio_id")), itemgetter("audio_id")):
        if not batches or len(batches[-1]) >= size:
            batches.append([])
        batches[-1] += together
    return batches


def _files(store: SparkStore, pairs: list[Row], maker: _Maker) -> DataFrame:
    columns = [*KEY, "audio_path", "names", "fit"]
    if maker.layout.holds_sound:
        rows = described(store, stored_pairs(store, table_of(pairs, columns)))
        return map_recordings(rows, maker.files, _MADE, store.hasher, 10 * maker.settings.hash.timeout_s)
    rows = stored_pairs(store, table_of(pairs, [*columns, "track_id", "artist", "title"]))
    hasher = store.spark.sparkContext.broadcast(store.hasher)
    tasks = rows.repartition(min(TASKS_PER_CORE * cores(store.spark), len(pairs)))
    return map_rows(tasks, partial(maker.files_without_sound, hasher), _MADE)


def _copies(store: SparkStore, pairs: list[Row], maker: _Maker) -> DataFrame:
    rows = described(store, from_arrow(store.spark, table_of(pairs, ["audio_id", "audio_path", "copy"])))
    return map_recordings(rows, maker.copy, _MADE, store.hasher, 10 * maker.settings.hash.timeout_s)


def _receive(
    store: SparkStore, folder: ExportFolder, made: DataFrame, stamps: Mapping[str, str], loads: int
) -> tuple[list[str], list[Row]]:
    """Do the work, write what the executors could not, and stamp it all. Gives the files' names, and the failures."""
    piece = store.write_piece(made.selectExpr("*", "data is not null as waits"))
    columns = ["midi_id", "audio_id", "audio_path", "reason", "name", "digest", "waits"]
    rows = store.arrow_pieces([piece], columns).to_pylist()
    if any(row["waits"] for row in rows):
        waiting = store.read_pieces([piece], "name string, data binary").where("data is not null")
        held = dict[str, bytes]()
        for row in waiting.repartition(loads).toLocalIterator():
            held[row.name] = bytes(row.data)
            if sum(map(len, held.values())) > _DRIVER_BYTES:
                folder.write(held)
                held = {}
        folder.write(held)
    store.storage.delete(piece)
    done = [row for row in rows if not row["reason"]]
    digests = {row["name"]: row["digest"] for row in done if row["digest"]}
    folder.stamp({row["name"]: stamps[row["name"]] for row in done}, digests)
    return [row["name"] for row in done], [row for row in rows if row["reason"]]
