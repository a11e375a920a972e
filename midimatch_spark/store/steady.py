"""Read a local store that another run may be writing to. A reader takes no lock, so it holds no writer up."""

from collections.abc import Callable
from typing import TypeVar

from midimatch_spark.errors import MidimatchError
from midimatch_spark.store.store import Store

Result = TypeVar("Result")
_MOST_TRIES = 10  # more than the tables that one run replaces


def read_steadily(path: str, tables: tuple[str, ...], read: Callable[[Store], Result]) -> Result:
    """Give what `read` finds in one version of some tables. It begins again if a writer gets in its way."""
    for _ in range(_MOST_TRIES):
        store = Store(path).existing()
        before = _files_of(store, tables)
        try:
            result = read(store)
        except Exception:  # of any kind, if it met rows of two versions
            if _files_of(store, tables) == before and Store(path).existing().manifest == store.manifest:
                raise
        else:
            if _files_of(store, tables) == before:
                return result
    raise MidimatchError(f"{path}: another run keeps changing it. Try again when that has ended.")


def _files_of(store: Store, tables: tuple[str, ...]) -> list[str]:
    return [part for table in tables if table in store.tables() for part in store.parts(store.places(table))]
