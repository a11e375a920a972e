"""A store keeps the settings that a user gave, until a call changes or resets them."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from midimatch_spark.errors import InputError, naming
from midimatch_spark.media.weights import parse_weights
from midimatch_spark.settings import Settings
from midimatch_spark.store.store import Store

MATCHING, ALIGNING = ("hash", "search", "rerank"), ("hash", "align")
_KEPT = ("hash", "search", "rerank", "align")  # not `spark`, which is of one machine and may hold secrets
Given = dict[str, dict[str, Any]]
# A store from before `given` recorded every value. These were the defaults of one of its writers or another.
_EARLIER_DEFAULTS: dict[str, tuple[Any, ...]] = {
    "hash.timeout_s": (None, 120),
    "search.top_k": (40,),
    "search.exhaustive": (False,),
    "search.cascade_from": (None, 5000),
    "search.cascade_keep": (None, 0.08),
    "search.midis_per_tile": (256, 1024, 4096),
    "search.windows_per_tile": (8192, 32_768, 131_072),
    "search.pairs_per_checkpoint": (60_000_000, 400_000_000, 10_000_000_000),
    "rerank.soundfont": ("",),
    "rerank.pairs_per_checkpoint": (10_000, 40_000),
    "rerank.max_e_value": (0.01,),
}


def settings_for(
    store: Store, call: Settings, used: Sequence[str], say: Callable[[str], None], *, reset: bool = False
) -> Settings:
    """Lay a call's settings over the store's, unless those are `reset`. `say` hears what stays of `used` sections."""
    settings, stayed = call, []
    for section, values in ({} if reset else _given(store)).items():
        if section not in _KEPT or not values.keys() <= vars(getattr(call, section)).keys():
            raise InputError(f"{store.path}: keeps settings that this midimatch lacks. Upgrade it, or reset them.")
        overruled = set(call.given(section))
        if "max_e_value" in overruled:  # which a threshold would put out of use
            overruled.add("threshold")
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


def _given(store: Store) -> Given:
    return _given_to_earlier_release(store) if store.manifest.given is None else store.manifest.given


def _given_to_earlier_release(store: Store) -> Given:
    manifest = store.manifest
    recorded = manifest.settings | {"hash": {"timeout_s": manifest.rerank.timeout_s or manifest.hash_audio.timeout_s}}
    defaults = dict(_EARLIER_DEFAULTS)
    if (manifest.search.inputs or [])[2:] == [False]:  # the search was held to its top_k, which only a user asks for
        defaults["search.top_k"] = ()
    if len(manifest.rerank.inputs or []) > 5:  # which then have the threshold as it was asked for
        recorded["rerank"] = recorded["rerank"] | {"threshold": (manifest.rerank.inputs or [])[5]}
    elif "rerank" in recorded:
        data, name = store.hasher_weights()
        with naming(name):
            defaults["rerank.threshold"] = (parse_weights(data, "hasher").about["threshold"],)
    return {
        section: {key: value for key, value in values.items() if value not in defaults.get(f"{section}.{key}", (None,))}
        for section, values in recorded.items()
    }
