"""What every command does before it computes on a store: lock it, settle its settings, move it, and mend it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.runs.curation import has_curated_matches
from midimatch_spark.runs.move import hasher_to_move_to, move
from midimatch_spark.runs.repair import repair
from midimatch_spark.runs.rerank import can_rerank, follows_decisions, update_matches
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.store import decisions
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
    keeps_decisions: bool = True,
) -> Iterator[Settings]:
    """Be the only writer of a store, which is made if need be, and give the call's settings laid over the store's.

    `used` are the sections of the settings that the command goes by. Only one of `match` mends its tables, and
    turns a curated `matches` into decisions.
    """
    target = hasher_to_move_to(store, hasher) if store.exists else None
    own = hasher if store.exists else hasher or load_hasher()
    with store.writing(None if target else own):
        is_curated = has_curated_matches(store)
        settings = settings_for(store, store.call, used, say, reset=reset)
        as_curated = settings_for(store, Settings(), (), say) if is_curated else settings  # what the user chose from
        keep_settings(store, settings)
        for line in decisions.mend(store) if keeps_decisions else ():
            say(line)
        if target := hasher_to_move_to(store, hasher):  # another run may have been quicker
            move(store, target, settings, say, drop_missing=drop_missing)
        if used == MATCHING:
            for line in repair(store):
                say(line)
        if keeps_decisions and (used == MATCHING or not is_curated):
            _follow_decisions(store, as_curated, say)
        yield settings


def _follow_decisions(store: WorkingStore, settings: Settings, say: Say) -> None:
    """Adopt a curated `matches` before new files come, and finish a review that was cut short."""
    if follows_decisions(store) or not can_rerank(store):
        return
    if adopted := update_matches(store, settings)["adopted"]:
        say(adopted)


def reading(store: WorkingStore, say: Say, used: Sequence[str]) -> Settings:
    """Give the settings of a command that computes with a store's hasher, and writes to it only if it must move."""
    if hasher_to_move_to(store, None):
        with store.writing():
            if target := hasher_to_move_to(store, None):
                move(store, target, settings_for(store, Settings(), (), say), say)
    return settings_for(store, store.call, used, say)
