"""What every command does before it computes on a store: lock it, settle its settings, move it, and mend it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.runs.move import hasher_to_move_to, move
from midimatch_spark.runs.repair import repair
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.store.kept_settings import MATCHING, keep_settings, settings_for


@contextmanager
def writing(
    store: WorkingStore,
    say: Say,
    used: Sequence[str] = MATCHING,
    *,
    hasher: HasherFile | None = None,
    reset: bool = False,
    drop_missing: bool = False,
) -> Iterator[Settings]:
    """Be the only writer of a store, which is made if need be, and give the call's settings laid over the store's.

    `used` are the sections of the settings that the command goes by. Only one of `match` mends its tables.
    """
    target = hasher_to_move_to(store, hasher) if store.exists else None
    own = hasher if store.exists else hasher or load_hasher()
    with store.writing(None if target else own):
        settings = settings_for(store, store.call, used, say, reset=reset)
        keep_settings(store, settings)
        if target := hasher_to_move_to(store, hasher):  # another run may have been quicker
            move(store, target, settings, say, drop_missing=drop_missing)
        if used == MATCHING:
            for line in repair(store):
                say(line)
        yield settings


def reading(store: WorkingStore, say: Say, used: Sequence[str]) -> Settings:
    """Give the settings of a command that computes with a store's hasher, and writes to it only if it must move."""
    if hasher_to_move_to(store, None):
        with store.writing():
            if target := hasher_to_move_to(store, None):
                move(store, target, settings_for(store, Settings(), (), say), say)
    return settings_for(store, store.call, used, say)
