"""Every setting, as one typed object that is read from TOML. `conf/midimatch.toml` explains each."""

import dataclasses
import difflib
import math
import tomllib
import types
import typing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from midimatch_spark.errors import InputError


def _within(default: Any, low: float, high: float = math.inf) -> Any:
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True)
class HashSettings:
    timeout_s: int = _within(120, 1, 86_400)
    files_per_checkpoint: int = _within(2000, 1)


class _Usual(int):
    """A default that can be told from the same number when a user sets it."""


@dataclass(frozen=True)
class SearchSettings:
    top_k: int = _within(_Usual(40), 1, 1_000_000)
    exhaustive: bool = False
    cascade_from: int | None = _within(None, 0)
    cascade_keep: float | None = _within(None, 0.0001, 1)
    penalty: int | None = _within(None, 0, 64)
    gully: float | None = _within(None, 0, 1)
    midis_per_tile: int = _within(4096, 1)
    windows_per_tile: int = _within(131_072, 1)
    pairs_per_checkpoint: int = _within(10_000_000_000, 1)

    @property
    def looks_deeper(self) -> bool:
        """Whether strong candidates come beside the `top_k`. One that the user sets is a limit."""
        return isinstance(self.top_k, _Usual)


@dataclass(frozen=True)
class RerankSettings:
    top: int | None = _within(None, 1)
    threshold: float | None = _within(None, 0, 1)
    soundfont: str = ""
    pairs_per_checkpoint: int = _within(40_000, 1)
    max_e_value: float | None = _within(None, 0)
    max_q_value: float = _within(0.01, 0, 1)


@dataclass(frozen=True)
class AlignSettings:
    """`method = "dtw"` is the published family of aligners, and the other fields choose among them."""

    method: Literal["multiscale", "dtw"] = "multiscale"
    feature: Literal["cqt", "chroma", "spectrogram"] = "cqt"
    beats: bool = False
    log: bool = True
    standardize: bool = False
    norm: Literal["none", "l1", "l2", "max"] = "l2"
    metric: Literal["sqeuclidean", "euclidean", "cityblock", "cosine"] = "sqeuclidean"
    penalty: float = _within(1.0, 0, 100)
    gully: float = _within(0.96, 0, 1)
    band: bool = False
    anchored: bool = False

    @property
    def is_published(self) -> bool:
        """Say whether the aligner is a published one. Those are left as they were, so no note moves off their path."""
        return self.method == "dtw"


@dataclass(frozen=True)
class IdentifySettings:
    spark_from: int = _within(200, 1)
    fingerprint_hop: int = _within(2, 1, 128)


@dataclass(frozen=True)
class EngineSettings:
    name: Literal["auto", "embedded", "spark"] = "auto"


ALIGN_PRESETS = {
    "default": AlignSettings(),
    "gold-standard": AlignSettings(method="dtw"),
    "musicnet": AlignSettings(
        method="dtw", feature="spectrogram", norm="none", metric="euclidean", penalty=0, gully=1, anchored=True
    ),
}


@dataclass(frozen=True)
class Settings:
    hash: HashSettings = HashSettings()
    search: SearchSettings = SearchSettings()
    rerank: RerankSettings = RerankSettings()
    align: AlignSettings = AlignSettings()
    identify: IdentifySettings = IdentifySettings()
    engine: EngineSettings = EngineSettings()
    spark: dict[str, str] = field(default_factory=dict)
    # Each "section.key" that a file or a flag has set, even to its default.
    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False, metadata={"hidden": True})

    def changed(self, section: str, **values: Any) -> "Settings":
        """Give these settings with some values of one section set, as by a flag."""
        sections: Any = {section: dataclasses.replace(getattr(self, section), **values)}
        return dataclasses.replace(self, **sections, named=self.named | {f"{section}.{key}" for key in values})

    def given(self, section: str) -> dict[str, Any]:
        """Give the values of one section that a user has set: the `named` ones, and any that is not the default."""
        values, usual = vars(getattr(self, section)), vars(getattr(Settings(), section))
        return {
            key: value
            for key, value in values.items()
            if f"{section}.{key}" in self.named or (value, type(value)) != (usual[key], type(usual[key]))
            if not isinstance(value, _Usual)
        }


def load_settings(path: str | Path) -> Settings:
    """Raises `InputError`, naming the key, for one that is unknown, ill-typed or out of range."""
    from midimatch_spark.media.text import read_text

    try:
        table = tomllib.loads(read_text(path, most_bytes=1 << 20))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    settings = _build(Settings, table, f"{path}: ")
    named = frozenset(_plain(f"{section}.{key}") for section, values in table.items() for key in values)
    return dataclasses.replace(settings, named=named)


def _plain(key: str) -> str:
    return key.casefold().replace("-", "_")


def _build(kind: Any, table: dict[str, Any], where: str) -> Any:
    fields, values = {one.name: one for one in dataclasses.fields(kind) if not one.metadata.get("hidden")}, {}
    for key, value in table.items():
        name = _plain(key)
        if name not in fields:
            close = difflib.get_close_matches(name, fields, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The choices are {', '.join(fields)}."
            raise InputError(f"{where}{key} is not a setting. {hint}")
        if name in values:
            raise InputError(f"{where}{key} is given twice")
        values[name] = _convert(fields[name], value, where + name)
    return kind(**values)


def _convert(setting: dataclasses.Field, value: Any, where: str) -> Any:
    kind: Any = typing.get_args(setting.type)[0] if isinstance(setting.type, types.UnionType) else setting.type
    if dataclasses.is_dataclass(kind) or typing.get_origin(kind) is dict:
        if not isinstance(value, dict):
            raise InputError(f"{where} must be a [section], not {value!r}")
        return _build(kind, value, where + ".") if dataclasses.is_dataclass(kind) else _flatten(value)
    if typing.get_origin(kind) is Literal:
        if str(value).casefold() not in typing.get_args(kind):
            raise InputError(f"{where} must be one of {', '.join(typing.get_args(kind))}, not {value!r}")
        return value.casefold()
    if type(value) is not kind and (kind, type(value)) != (float, int):
        wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text in quotes"}[kind]
        raise InputError(f"{where} must be {wanted}, not {value!r}")
    low, high = setting.metadata.get("range", (value, value))
    if not low <= value <= high:
        bounds = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{where} must be {bounds}, not {value!r}")
    return kind(value)


def _flatten(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Spark's dotted names, whether or not they were put in quotes."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            name = "spark." + (prefix + key).removeprefix("spark.")
            flat[name] = str(value).lower() if isinstance(value, bool) else str(value)
    return flat
