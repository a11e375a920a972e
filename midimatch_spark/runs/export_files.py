"""Make the files of an export, in tasks.

A task that shares the driver's disk writes its files itself. Any other hands them to the driver, which writes
many at a time.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from midimatch_spark.build import build_digest
from midimatch_spark.engines.engine import Rows, Shared
from midimatch_spark.errors import UnusableFile
from midimatch_spark.export.choice import fit_of
from midimatch_spark.export.edits import content_digest
from midimatch_spark.export.folder import Doorway, ExportFolder
from midimatch_spark.export.layout import AlignedPair, Entry, Layout
from midimatch_spark.media.isolation import progressing
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.runs.aligning import KEY, aligned_lookup
from midimatch_spark.runs.pairs import between_checkpoints, on_recordings
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.narrow import in_ranges, table_of
from midimatch_spark.stages.pairs import map_pairs
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.schemas import Row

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
    """What a task needs to make and deliver files."""

    layout: Layout
    min_quality: float
    settings: Settings
    doorway: Doorway

    def files(self, _: HasherFile, source: Source | None, rows: list[Row]) -> list[Row]:
        """Make the files that each row `names`. Rows that name the same ones fill them together, the fittest first."""
        made = []
        rows = sorted(rows, key=lambda row: (row["names"], -row["fit"], row["midi_id"]))
        for names, sharing in progressing(groupby(rows, itemgetter("names"))):
            first, *fellows = (AlignedPair.of(row, self.min_quality, self.settings.align) for row in sharing)
            contents = self.layout.contents(first._replace(source=source, fellows=fellows))
            made += [self._delivered(name, contents[kind]) for kind, name in json.loads(names).items()]
        return made

    def files_without_sound(self, hasher: Shared[HasherFile], rows: list[Row]) -> Iterator[Row]:
        child = isolated(hasher.value, self.settings.hash.timeout_s)
        for row in rows:
            try:
                yield from child.call(self.files, None, [row])
            except UnusableFile as error:
                yield row | {"reason": str(error)}

    def copy(self, _: HasherFile, source: Source, rows: list[Row]) -> list[Row]:
        """An analysis from JSON has no file that the Million Song Dataset's readers could open."""
        data = source if isinstance(source, bytes) else Path(source).read_bytes()
        name = rows[0]["copy"]
        return [self._delivered(name, data) if data.startswith(b"\x89HDF") else {"name": name}]

    def _delivered(self, name: str, data: bytes) -> Row:
        data = bytes(data)
        return {"name": name, "digest": content_digest(data), "data": None if self.doorway.write(name, data) else data}


def write_files(
    store: WorkingStore,
    folder: ExportFolder,
    layout: Layout,
    placed: Sequence[tuple[Row, Entry]],
    min_quality: float,
    settings: Settings,
) -> Written:
    """Write those files of some aligned pairs that the folder lacks, or holds in another version."""
    stamps = defaultdict[str, str](str)
    copies: dict[str, Row] = {}
    pairs: list[tuple[Row, dict[str, str]]] = []
    for pair, entry in placed:
        names = layout.files_of(entry)
        inputs = [build_digest(), min_quality, *(pair[name] for name in (*KEY, "track_id", "artist", "title"))]
        for name in names.values():
            stamps[name] = digest_of(stamps[name], inputs)  # of all the pairs that fill it
        pairs.append((pair, names))
        if layout.analysis_path and pair["kind"] == "analysis":
            name = layout.analysis_path.format(**entry._asdict())
            stamps[name] = entry.audio_id
            copies[name] = pair | {"copy": name}
    if not (outdated := folder.outdated(stamps)):
        return Written(set(stamps), [], [])

    lacking = ((pair, {kind: name for kind, name in names.items() if name in outdated}) for pair, names in pairs)
    to_make = [pair | {"names": json.dumps(names), "fit": fit_of(pair)} for pair, names in lacking if names]
    to_copy = [pair for name, pair in copies.items() if name in outdated]
    size = _LOADS_PER_CORE * layout.pairs_at_once * store.engine.cores
    steps = [
        (make, batch)
        for make, rows in ((_files, to_make), (_copies, to_copy))
        for batch in between_checkpoints(rows, [1] * len(rows), size, _MOST_CHECKPOINTS)
    ]
    written = Written(stamps.keys() - outdated, [], [])
    with store.showing("export") as progress, folder.writing(outdated) as doorway:
        maker = _Maker(layout, min_quality, settings, doorway)
        for make, batch in progress.each(steps):
            made = make(store, batch, maker)
            names_done, failed = _receive(folder, store.engine.stream(made), stamps)
            written.names.update(names_done)
            (written.failed_copies if make is _copies else written.failed_pairs).extend(failed)
    written.names.update(name for name in outdated - written.names if folder.has(name))  # the disk may be unmounted
    return written


def _files(store: WorkingStore, pairs: list[Row], maker: _Maker) -> Rows:
    columns = [*KEY, "audio_path", "names", "fit", "track_id", "artist", "title"]
    at_once = maker.layout.pairs_at_once
    if maker.layout.holds_sound:
        timeout_s = 10 * maker.settings.hash.timeout_s
        return on_recordings(
            store, maker.files, _MADE, pairs, columns, timeout_s, [aligned_lookup(store)], rows_per_task=at_once
        )
    rows = in_ranges(table_of(pairs, columns), store.engine.task_count(len(pairs), at_once))
    work = partial(maker.files_without_sound, store.engine.share(store.hasher, store.hasher.digest))
    return map_pairs(store.engine, work, _MADE, rows, aligned_lookup(store))


def _copies(store: WorkingStore, pairs: list[Row], maker: _Maker) -> Rows:
    return on_recordings(
        store, maker.copy, _MADE, pairs, ["copy"], 10 * maker.settings.hash.timeout_s, needs_files=True
    )


def _receive(folder: ExportFolder, made: Iterable[Row], stamps: Mapping[str, str]) -> tuple[list[str], list[Row]]:
    """Write what the tasks could not, and stamp it all. Gives the files' names, and the failures."""
    rows = []
    held: dict[str, bytes] = {}
    for row in made:
        if (data := row.pop("data")) is not None:
            held[row["name"]] = bytes(data)
        if sum(map(len, held.values())) > _DRIVER_BYTES:
            folder.write(held)
            held = {}
        rows.append(row)
    folder.write(held)
    done = [row for row in rows if not row["reason"]]
    digests = {row["name"]: row["digest"] for row in done if row["digest"]}
    folder.stamp({row["name"]: stamps[row["name"]] for row in done}, digests)
    return [row["name"] for row in done], [row for row in rows if row["reason"]]
