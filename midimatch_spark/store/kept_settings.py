"""A store keeps the settings that a user gave, until a call changes or resets them."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from midimatch_spark.errors import InputError
from midimatch_spark.settings import Settings
from midimatch_spark.store.migrate import given_settings
from midimatch_spark.store.store import Store

MATCHING, ALIGNING = ("hash", "search", "rerank"), ("hash", "align")
_KEPT = ("hash", "search", "rerank", "align")  # not `spark`, which is of one machine and may hold secrets
# To set a rule for accepting ends the kept ones that would put it out of use.
_OVERRULED_BY = {"max_q_value": {"max_e_value", "threshold"}, "max_e_value": {"threshold"}}


def settings_for(
    store: Store, call: Settings, used: Sequence[str], say: Callable[[str], None], *, reset: bool = False
) -> Settings:
    """Lay a call's settings over the store's, unless those are `reset`. `say` hears what stays of `used` sections."""
    settings, stayed = call, []
    for section, values in ({} if reset else given_settings(store)).items():
        if section not in _KEPT or not values.keys() <= vars(getattr(call, section)).keys():
            raise InputError(f"{store.path}: keeps settings that this midimatch lacks. Upgrade it, or reset them.")
        overruled = set(call.given(section))
        for rule, stronger in _OVERRULED_BY.items():
            overruled |= stronger if rule in overruled else set()
        kept = {key: value for key, value in values.items() if key not in overruled}
        settings = settings.changed(section, **kept)
        if section in used:
            stayed += [f"{section}.{key} = {json.dumps(value)}" for key, value in _unusual(section, kept)]
    if stayed:
        say(f"{store.path}: keeps the settings {', '.join(stayed)}, until a call changes or resets them.")
    return settings


def keep_settings(store: Store, settings: Settings) -> None:
    """Record what `settings_for` gave, in a store that is open for writing."""
    given = {section: values for section in _KEPT if (values := settings.given(section))}
    if given != store.manifest.given:
        store.manifest.given = given
        store.save()


def _unusual(section: str, values: dict[str, Any]) -> list[tuple[str, Any]]:
    """Those that are not the default: a copy of the example file sets dozens that are."""
    usual = vars(getattr(Settings(), section))
    return [(key, value) for key, value in values.items() if value != usual[key]]
