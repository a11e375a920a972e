"""Work on narrow rows, such as matches, together with what is stored for each and with its recording's own file."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from midimatch_spark.engines.engine import TASK, Dealt, Engine, Reach, Rows, Shared
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.analysis_files import recording_id
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.sources.items import Source, items_of
from midimatch_spark.sources.remote import GONE
from midimatch_spark.stages import chunks
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.fetching import FETCHED, fetch, is_fetched
from midimatch_spark.stages.narrow import distinct, in_turn, tasks_by
from midimatch_spark.store.schemas import Row

STORED_ANALYSIS = "analysis"  # a row that has gained this column needs no file
# (the hasher, the recording, its rows) to result rows. It runs in the isolated child.
RecordingWork = Callable[[HasherFile, Any, list[Row]], list[Row]]
_NOT_A_RECORDING = "no longer a recording"


class Lookup(NamedTuple):
    """Wide `rows` from which each narrow row gains some columns.

    `keys` maps the stored key columns to the narrow rows' own. `gained` maps the new columns to the stored ones, which
    are binary. A stored row that lacks any of them is passed over.
    """

    rows: Rows
    keys: Mapping[str, str]
    gained: Mapping[str, str]

    def dealt(self, narrow: pa.Table) -> Dealt:
        """Send each stored row to the tasks that need it."""
        columns = [*(f"{name} string" for name in self.keys), *(f"{name} binary" for name in self.gained.values())]
        wanted = [*self.keys.values(), TASK]
        return Dealt(
            self.rows, ", ".join(columns), distinct(narrow, wanted).select(wanted).rename_columns([*self.keys, TASK])
        )


def map_pairs(
    engine: Engine, work: Callable[[list[Row]], Iterable[Row]], schema: str, rows: pa.Table, lookup: Lookup
) -> Rows:
    """Do `work` on each task's rows, once they have gained what is stored for them. They have the column `TASK`."""
    return engine.map(partial(_on_gained, work, lookup._replace(rows=None)), schema, rows, lookup.dealt(rows))


def map_recordings(
    engine: Engine,
    work: RecordingWork,
    schema: str,
    rows: pa.Table,
    hasher: HasherFile,
    timeout_s: int,
    lookups: Sequence[Lookup] = (),
    rows_per_task: int = 100,
) -> Rows:
    """Read each `audio_path` once, and do `work` on all of its rows. If that fails, they come back with a `reason`.

    The work gets a `Source`, or an `Analysis` for rows that gain `STORED_ANALYSIS`. A track of an aggregate comes as an
    HDF5 file of that track alone. One task reads an archive, once, and its recordings are dealt out to all.
    """
    shared = engine.share(hasher, hasher.digest)
    rows = in_turn(rows, engine.task_count(len(rows), rows_per_task), together="audio_path")
    has_analyses = any(STORED_ANALYSIS in lookup.gained for lookup in lookups)
    unstored = rows.filter(pc.field("kind") != "analysis") if has_analyses else rows
    paths = pc.unique(unstored["audio_path"]).to_pylist()
    reach = engine.reach(paths)
    inputs = [lookup.dealt(rows) for lookup in lookups]
    if to_fetch := [path for path in paths if is_fetched(path, reach)]:
        fetched = fetch(engine, to_fetch, reach, shared, timeout_s)
        inputs.append(Dealt(fetched, FETCHED, tasks_by(rows, "audio_path"), ["audio_path", "part"]))
    task = _Task(work, shared, timeout_s, reach, [lookup._replace(rows=None) for lookup in lookups])
    return engine.map(task.run, schema, rows, *inputs)


def _gain(rows: Sequence[Row], lookup: Lookup, stored: Share) -> None:
    found = {}
    for row in stored:
        if all(row[name] is not None for name in lookup.gained.values()):
            found[itemgetter(*lookup.keys)(row)] = {new: row[name] for new, name in lookup.gained.items()}
    for row in rows:
        row |= found.get(itemgetter(*lookup.keys.values())(row), {})


def _on_gained(
    work: Callable[[list[Row]], Iterable[Row]], lookup: Lookup, narrow: Share, stored: Share
) -> Iterable[Row]:
    _gain(rows := list(narrow), lookup, stored)
    return work(rows)


class _Task(NamedTuple):
    work: RecordingWork
    hasher: Shared[HasherFile]
    timeout_s: int
    reach: Reach
    lookups: Sequence[Lookup]

    def run(self, narrow: Share, *wide: Share) -> Iterator[Row]:
        """The `wide` inputs are one for each lookup, and then the chunks of the fetched files, if there are any."""
        rows = list(narrow)
        for lookup, stored in zip(self.lookups, wide, strict=False):
            _gain(rows, lookup, stored)
        by_path = defaultdict[str, list[Row]](list)
        for row in rows:
            by_path[row["audio_path"]].append(row)
        for path, fetched in groupby(chain(*wide[len(self.lookups) :]), itemgetter("audio_path")):
            yield from self._done(_put_together(fetched), by_path.pop(path))
        for path, mine in by_path.items():
            yield from self._done(self._opened(path, mine[0]), mine)

    def _done(self, recording: AbstractContextManager[Source | Analysis], rows: list[Row]) -> list[Row]:
        try:
            with recording as source:
                return isolated(self.hasher.value, self.timeout_s).call(_work_if_unchanged, self.work, source, rows)
        except UnusableFile as error:
            return [row | {"reason": str(error)} for row in rows]

    @contextmanager
    def _opened(self, path: str, row: Row) -> Iterator[Source | Analysis]:
        if STORED_ANALYSIS in row:
            yield Analysis.from_bytes(row[STORED_ANALYSIS])
            return
        if is_fetched(path, self.reach):
            raise UnusableFile(GONE)
        with closing(items_of("audio", path, connections=self.reach.connections, analyses=True)) as items:
            if (item := next(items)).source is None:
                raise UnusableFile(item.reason or _NOT_A_RECORDING)
            yield item.source


@contextmanager
def _put_together(fetched: Iterator[Row]) -> Iterator[Source]:
    first = next(fetched)
    if first["content"] is None:
        raise UnusableFile(first["problem"] or _NOT_A_RECORDING)
    with chunks.put_together(chain([first], fetched)) as source:
        yield source


def _work_if_unchanged(
    hasher: HasherFile, work: RecordingWork, source: Source | Analysis, rows: list[Row]
) -> list[Row]:
    if not isinstance(source, Analysis) and rows[0].get("audio_id") and recording_id(source) != rows[0]["audio_id"]:
        raise UnusableFile("changed since it was hashed. Run `midimatch match` again.")
    return work(hasher, source, rows)
