"""`match` and `open_store`, and the store that both give."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.report.answers import Table, listed_in, read_listed
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.collection import Side, is_remote, local_path
from midimatch_spark.sources.paths import Paths, as_texts, check_paths
from midimatch_spark.store import schemas
from midimatch_spark.store.decisions import decisions_of
from midimatch_spark.store.kept_settings import ALIGNING
from midimatch_spark.store.steady import read_steadily
from midimatch_spark.store.store import Store

if TYPE_CHECKING:
    from midimatch_spark.model.registry import HasherFile

PathLike = str | os.PathLike
# A column of each table that has no `midi_id`, by which to read none of its rows.
_KEYS = dict.fromkeys(("recordings", "fingerprints", "duplicates"), "audio_id") | {"rejects": "path"}
_MOST_NAMED = 3  # failures in a warning


class OpenStore:
    """A store on disk. Each call sees it as it is then."""

    def __init__(self, path: PathLike) -> None:
        self.path = os.fspath(path) if is_remote(os.fspath(path)) else local_path(os.fspath(path))
        self._readable()

    def __repr__(self) -> str:
        return f"open_store({self.path!r})"

    def table(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Read one of the tables of `docs/store.md`, or some of its columns."""
        if is_remote(self.path):
            return self._table(name, columns, self._readable())
        return read_steadily(self.path, (name,), partial(self._table, name, columns))

    def _table(self, name: str, columns: Sequence[str] | None, store: Store) -> pa.Table:
        if name not in schemas.TABLES:
            raise InputError(f"{name!r} is not a table. {self.path} has {', '.join(store.tables())}.")
        if columns := [columns] if isinstance(columns, str) else columns:
            present = store.arrow(name, where=(_KEYS.get(name, "midi_id"), [])).column_names
            if unknown := [column for column in columns if column not in present]:
                raise InputError(f"{name} has no column {unknown[0]}. It has {', '.join(present)}.")
        return store.arrow(name, columns)

    def find(self, files: Paths, top: int | None = None, *, settings: Settings | None = None) -> pa.Table:
        """Give the rows of `midimatch find`: the recordings for a MIDI file, or the MIDI files for a recording."""
        from midimatch_spark.runs.find import COLUMNS, find

        rows = find(self.path, as_texts(files), settings or Settings(), top, _warn)
        return pa.table({name: [row[name] for row in rows] for name in COLUMNS})

    def export(
        self,
        out: PathLike,
        *,
        format: str = "lakh",
        best: bool = False,
        test_share: float | None = None,
        validation_share: float | None = None,
        groups: PathLike | None = None,
        min_quality: float | None = None,
        settings: Settings | None = None,
        reset_settings: bool = False,
    ) -> int:
        """Write a data set as `midimatch export` does, and give its number of pairs. It warns of any that failed."""
        from midimatch_spark.runs.export import Wanted, export
        from midimatch_spark.runs.opening import writing

        wanted = Wanted(format, best, test_share=test_share, validation_share=validation_share)
        wanted = wanted if groups is None else wanted._replace(groups=os.fspath(groups))
        wanted = wanted if min_quality is None else wanted._replace(min_quality=min_quality)
        store = self._working(settings)
        store.require("matches")
        store.engine.check_lasts(os.fspath(out))
        with writing(store, _warn, ALIGNING, reset=reset_settings) as settled:
            count, _, failed = export(store, store.engine.storage_at(os.fspath(out)), wanted, settled, _warn)
        examples = "; ".join(f"{path}: {reason}" for path, reason in failed[:_MOST_NAMED])
        if failed and not count:
            raise MidimatchError(f"none of the matches could be exported. {examples}")
        if failed:
            warnings.warn(f"{len(failed):,} left out of the export. {examples}", stacklevel=2)
        return count

    def review(
        self, decisions: PathLike | Table, *, replace: bool = False, settings: Settings | None = None
    ) -> pa.Table:
        """Confirm or strike out pairs as `midimatch review` does, and give the table `reviews`.

        `decisions` is a CSV file, or its rows: a list of dicts, a DataFrame of pandas, or an Arrow table.

        >>> store.review([{"midi": "song.mid", "audio": "take.ogg", "accepted": False}])
        """
        from midimatch_spark.runs.review import review

        listed = read_listed(os.fspath(decisions)) if isinstance(decisions, str | os.PathLike) else listed_in(decisions)
        store = self._working(settings)
        review(store, listed, _warn, replace=replace)
        return decisions_of(store)

    def report(self, out: PathLike, *, sample: int = 100, settings: Settings | None = None) -> str:
        """Write the page of `midimatch report`, with previews of up to `sample` pairs, and give its path."""
        from midimatch_spark.runs.report import write_report

        if sample < 1:
            raise InputError("`sample` must be 1 or more")
        store = self._working(settings)
        store.engine.check_lasts(os.fspath(out))
        return write_report(store, os.fspath(out), sample, _warn)

    def songs(self, *, settings: Settings | None = None) -> pa.Table:
        """Group the MIDI files as `midimatch songs` does, and give the table `songs`."""
        from midimatch_spark.runs.songs import group_songs

        store = self._working(settings)
        group_songs(store, _warn)
        return store.arrow("songs")

    def _working(self, settings: Settings | None) -> WorkingStore:
        return WorkingStore(self.path, settings or Settings()).existing()

    def _readable(self) -> Store:
        return self._working(None)


def open_store(path: PathLike) -> OpenStore:
    """Open a store, to read a `table`, `find` a file's matches, `report`, `review`, group `songs` or `export`.

    >>> open_store("store").table("matches").to_pandas()
    """
    return OpenStore(path)


def match(
    midi: Paths,
    audio: Paths,
    out: PathLike,
    *,
    hasher: "HasherFile | PathLike | None" = None,
    settings: Settings | None = None,
    reset_settings: bool = False,
    drop_missing: bool = False,
) -> OpenStore:
    """Do what `midimatch match` does, and open the store at `out`. Each side is a PATH or a list of them.

    It uses the running Spark session, if there is one. `hasher` defaults to the store's own, or else the
    shipped one. The store keeps the `settings` that are not defaults, until a call changes or resets them.

    >>> match("midi", "audio", "store").export("dataset", best=True)
    """
    from midimatch_spark.model.registry import HasherFile, load_hasher
    from midimatch_spark.runs.match import match as run_stages
    from midimatch_spark.runs.opening import writing

    sides: dict[Side, list[str]] = {"midi": as_texts(midi), "audio": as_texts(audio)}
    check_paths([*sides["midi"], *sides["audio"]])
    store = WorkingStore(os.fspath(out), settings or Settings())
    file = hasher if hasher is None or isinstance(hasher, HasherFile) else load_hasher(os.fspath(hasher))
    with writing(store, _warn, hasher=file, reset=reset_settings, drop_missing=drop_missing) as settled:
        for counts in run_stages(store, sides, settled, drop_missing=drop_missing):
            if missing := counts.get("missing"):
                _warn(
                    f"{len(missing):,} files of earlier runs are no longer there, such as {missing[0]}. They are kept. "
                    "To forget them, pass drop_missing=True."
                )
    return OpenStore(out)


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=3)
