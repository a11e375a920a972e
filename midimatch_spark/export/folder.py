"""The folder of an export. It may hold several layouts, and keeps a record of the files that each has written.

The record gives each file a *stamp*: a digest of all that its content depends on. A file is named in the record before
it is written, and stamped after, so an export may die anywhere. A file that a user has edited is left as it is.
"""

import csv
import io
import json
import posixpath
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.export.edits import UNDER_WAY, Edits, content_digest
from midimatch_spark.export.groups import Groups
from midimatch_spark.export.splits import Shares, split_of
from midimatch_spark.store.damage import CLUTTER
from midimatch_spark.store.storage import NEXT, PARTIAL, LocalStorage, Storage

RECORD = "midimatch-export.json"
_TOKEN = "midimatch-export.writing"
NEW = ".new"  # after the name of an index whose own name a user's edit holds
# The keys of the record that are no layout's name.
_SPLIT, _NUMBERS, _DIGESTS, _EDITED = "_split", "_numbers", "_digests", "_edited"
_UNFINISHED, _NO_FILE = "", "none:"  # a stamp, and the start of the stamp of a file that there turned out not to be
_THREADS = 16  # requests at a time: an object store answers each slowly, and many at once


class Doorway(NamedTuple):
    """An executor's way into a folder on a disk. It is the driver's own folder if it holds this run's `token`."""

    root: str | None
    token: bytes

    def write(self, name: str, data: bytes) -> bool:
        """Write a file, or give False if the folder cannot be reached from this machine."""
        try:
            if self.root is None or LocalStorage(self.root).read(_TOKEN) != self.token:
                return False
            LocalStorage(self.root).write(name, data)
        except (PermissionError, InputError):  # an executor may run as another user
            return False
        except OSError as error:  # which is no fault of the pair's
            raise MidimatchError(f"{self.root}/{name}: {error.strerror}. Mend that, and export again.") from None
        return True


class ExportFolder:
    """The folder in `storage`, about to take the layout of that name. Raises `InputError` if it holds other things."""

    def __init__(self, storage: Storage, layout: str) -> None:
        self._storage = storage
        try:
            record = json.loads(storage.read(RECORD) or "{}")
            self._split: dict[str, Any] = record.pop(_SPLIT, {})
            self.numbers: dict[str, int] = record.pop(_NUMBERS, None) or _listed_numbers(storage)  # by audio id
            digests, self._edited_before = dict(record.pop(_DIGESTS, {})), set(record.pop(_EDITED, []))
            self._layouts: dict[str, dict[str, str]] = {
                name: files if isinstance(files, dict) else dict.fromkeys(files, _UNFINISHED)
                for name, files in record.items()
            }
        except (ValueError, TypeError, AttributeError):
            raise InputError(f"{storage.root}: {RECORD} is damaged. Restore it, or choose a new folder.") from None
        if not record and set(storage.names()) - {*CLUTTER, RECORD + NEXT, RECORD + PARTIAL}:
            raise InputError(
                f"{storage.root}: holds other things, and is not an export. Choose an empty or new folder."
            )
        self._others = {name for other, names in self._layouts.items() if other != layout for name in names}
        self._stamps = self._layouts.setdefault(layout, {})
        self._edits = Edits(storage, RECORD, digests, {*self._others, *self._stamps})
        self.sides_before: dict[str, str] = self._split.get("sides", {})

    @property
    def edited(self) -> list[str]:
        """The files that this export has left as a user has them."""
        return sorted(self._edits.found)

    def shares(self, test: float | None, validation: float | None) -> Shares:
        """Choose the shares of the songs to hold out: by default the folder's, to which its other layouts bind it."""
        is_bound = bool(self._others and self._split)
        usual = Shares(**self._split.get("shares", {}))
        shares = Shares(usual.test if test is None else test, usual.validation if validation is None else validation)
        if is_bound and shares != usual:
            raise InputError(
                f"{self._storage.root}: holds another layout, split with --test-share {usual.test:g} and "
                f"--validation-share {usual.validation:g}. All layouts in a folder share one split. Leave out those "
                "flags, or choose a new folder."
            )
        shares.check()
        return shares

    def groups_before(self, paths: Mapping[str, str]) -> Groups:
        """Give the groups that some recordings had in this folder, if it was split by any. `paths` are by audio id."""
        groups = self._split.get("groups", {})
        if groups and (new := sorted(paths[audio_id] for audio_id in paths.keys() - groups.keys())):
            raise InputError(
                f"{self._storage.root}: is split by groups, and those of {len(new):,} new recordings are not known, "
                f"such as {new[0]}. Give --groups again, or choose a new folder."
            )
        return {audio_id: groups[audio_id] for audio_id in paths if groups}

    def split(
        self,
        families: Mapping[str, str],
        shares: Shares,
        remembered: Mapping[str, str],
        groups: Groups | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> dict[str, str]:
        """Split as `split_of` does. The folder's own sides come before the `remembered` ones, and bind all layouts.

        The folder keeps the `groups` that have gone into the families.
        """
        earlier = self.sides_before if self._split.get("shares") == shares._asdict() else {}
        bound = {families[key]: side for key, side in earlier.items() if key in families}
        if self._others and any(bound[families[key]] != side for key, side in earlier.items() if key in families):
            cause = "the groups join" if groups else "new matches make one song of"
            raise InputError(
                f"{self._storage.root}: {cause} recordings that its other layouts keep on different sides of the "
                "split. Choose a new folder."
            )
        if self._others:
            remembered = {key: side for key, side in remembered.items() if families.get(key) not in bound}
        sides = split_of(families, shares, {**remembered, **earlier}, sizes)
        self._split |= {"shares": shares._asdict(), "sides": earlier | sides}
        if groups:
            self._split["groups"] = {**self._split.get("groups", {}), **groups}
        return sides

    def outdated(self, stamps: Mapping[str, str]) -> set[str]:
        """Of some files with the stamps that they should have, give the unedited that are missing or have another."""
        by_folder = defaultdict(list)
        for name, stamp in stamps.items():
            if self._stamps.get(name) == stamp:
                by_folder[posixpath.dirname(name)].append(name)
        good = {name for name, stamp in stamps.items() if self._stamps.get(name) == _NO_FILE + stamp}
        with ThreadPoolExecutor(_THREADS) as threads:
            for names, listed in zip(by_folder.values(), threads.map(self._storage.names, by_folder), strict=True):
                present = set(listed)
                good.update(name for name in names if posixpath.basename(name) in present)
        suspects = self._edits.touched(good) | (self._edited_before & good)
        return stamps.keys() - good - self._edits.among(stamps.keys() - good | suspects)

    def has(self, name: str) -> bool:
        """Tell whether some version of a file has been written whole."""
        return bool(self._stamps.get(name)) and posixpath.basename(name) in self._storage.names(posixpath.dirname(name))

    @contextmanager
    def writing(self, names: Iterable[str]) -> Iterator[Doorway]:
        """Begin on some files. Write each through the doorway or with `write`, and then `stamp` it."""
        names, digests = list(names), self._edits.digests
        before = {name: (self._stamps[name], digests.get(name, UNDER_WAY)) for name in names if name in self._stamps}
        self._begin(names)
        doorway = Doorway(self._storage.root if isinstance(self._storage, LocalStorage) else None, uuid.uuid4().bytes)
        self._storage.write(_TOKEN, doorway.token)
        try:
            yield doorway
        finally:
            self._storage.delete(_TOKEN)
        for name, earlier in before.items():
            if self._stamps[name] == _UNFINISHED:  # its pair failed, so it is as it was
                self._stamps[name], digests[name] = earlier
        self._save()

    def _begin(self, names: Iterable[str]) -> None:
        for name in names:
            self._stamps[name], self._edits.digests[name] = _UNFINISHED, UNDER_WAY
        self._save()

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write some files from here, several at a time."""
        with ThreadPoolExecutor(_THREADS) as threads:
            list(threads.map(self._storage.write, files, files.values()))

    def stamp(self, stamps: Mapping[str, str], digests: Mapping[str, str]) -> None:
        """Record that some files are written. One with no `content_digest` had no content, and is not looked for."""
        self._stamps.update({name: stamp if name in digests else _NO_FILE + stamp for name, stamp in stamps.items()})
        self._edits.digests.update(digests)
        self._save()

    def _save(self) -> None:
        about = {_SPLIT: self._split, _NUMBERS: self.numbers, _DIGESTS: self._edits.digests}
        record = self._layouts | about | {_EDITED: sorted(self._edited_before | self._edits.found)}
        self._storage.write(RECORD, json.dumps(record, sort_keys=True).encode())

    def finish(self, kept: Iterable[str], indexes: Mapping[str, str]) -> None:
        """Write the indexes, and delete the layout's files that are not `kept`. Nothing else is ever deleted."""
        taken = self._edits.among(indexes)
        files = {name + NEW * (name in taken): text.encode(errors="backslashreplace") for name, text in indexes.items()}
        files = {name: files[name] for name in files.keys() - self._edits.among(name + NEW for name in taken)}
        self._begin(files)
        self.write(files)
        self._edits.digests.update({name: content_digest(data) for name, data in files.items()})
        dropped = self._stamps.keys() - {*kept, *indexes, *files}
        own = {name for name in dropped - self._others if ".." not in name.split("/") and not name.startswith("/")}
        for name in own - self._edits.among(own):
            self._delete(name)
            self._edits.digests.pop(name, None)
        for name in dropped:
            del self._stamps[name]
        self._storage.delete(_TOKEN)  # of a run that was killed
        self._edited_before = self._edited_before & self._others
        self._save()

    def _delete(self, name: str) -> None:
        """The file, and then the folders that this leaves empty."""
        self._storage.delete(name + NEXT)
        self._storage.delete(name)
        while (name := posixpath.dirname(name)) and not self._storage.names(name):
            self._storage.delete(name)


def _listed_numbers(storage: Storage) -> dict[str, int]:
    """An earlier release has the numbers only in MusicNet's index."""
    rows = csv.DictReader(io.StringIO((storage.read("metadata.csv") or b"").decode("utf-8-sig", "replace")))
    return {row["audio_id"]: int(row["id"]) for row in rows if row.get("audio_id") and row.get("id", "").isdecimal()}
