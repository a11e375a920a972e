"""The columns of every table. `docs/store.md` says what they mean."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from midimatch_spark.sources.collection import Side

Row = dict[str, Any]

LISTED = "root string, file string, size long, modified long, shard int"
LISTING = f"{LISTED}, shards int, container boolean, likely boolean"
FILES = f"{LISTED}, path string, status string, id string, reason string"
CONTENT = (
    "duration_s double, repairs array<string>, hashes array<long>, coarse_hashes array<long>, "
    "profile array<float>, features binary, descriptors binary, embedding binary"
)
NAMES = "kind string, track_id string, artist string, title string"
HASHED = f"{FILES}, {CONTENT}, {NAMES}"
PLACE = "hash_distance double, semitones int, midi_end int, audio_start int, audio_length int, audio_count int"
PAIR = f"midi_id string, audio_id string, {PLACE}"
CASE = f"{PAIR}, verify boolean, glance_bar double"
CANDIDATES = f"midi_id string, audio_id string, rank int, {PLACE}, verify boolean, glance_bar double"
BLOCKS = "group string, windows long, block binary"
VERDICT = (
    "confidence double, log_odds double, midi_start_s double, midi_end_s double, audio_start_s double, "
    "audio_end_s double, parts_heard array<string>, parts_unheard array<string>, explained double, p_value double"
)
JUDGED = f"{CASE}, {VERDICT}, reason string"
MATCH = (
    "midi_id string, audio_id string, midi_path string, audio_path string, rank int, confidence double, "
    "accepted boolean, semitones int, midi_start_s double, midi_end_s double, audio_start_s double, "
    "audio_end_s double, parts_heard array<string>, parts_unheard array<string>, explained double, log_odds double, "
    "hash_distance double, e_value double, track_id string, q_value double, reviewed boolean"
)
REVIEWS = "midi_id string, audio_id string, midi_path string, audio_path string, accepted boolean"
KINSHIP = "first string, second string, log_odds double"  # that two MIDI files are one song
MATCHES = tuple(column.split()[0] for column in MATCH.split(", "))
REJECTS = "path string, stage string, reason string"

ID: dict[Side, str] = {"midi": "midi_id", "audio": "audio_id"}
TABLE: dict[Side, str] = {"midi": "midis", "audio": "recordings"}
_HASHES = "hashes array<long>, coarse_hashes array<long>, descriptors binary, batch int"
KEPT: dict[Side, str] = {  # the columns of `midis` and `recordings`, after the id and the `paths`
    "midi": f"duration_s double, repairs array<string>, {_HASHES}",
    "audio": f"duration_s double, profile array<float>, {_HASHES}, {NAMES}",
}
EXPORTED = ("alignments", "notes", "chords", "keys", "beats", "sections", "parts", "lyrics", "melody")
TABLES = (
    "midis",
    "recordings",
    "candidates",
    "matches",
    "rejects",
    "reviews",
    "songs",
    *EXPORTED,
    "fingerprints",
    "duplicates",
)


def columns(schema: str) -> list[tuple[str, str]]:
    """List the name and the SQL type of each of a schema's columns."""
    return [(name, kind) for name, kind in map(str.split, schema.split(", "))]


def names(schema: str) -> list[str]:
    """List the names of a schema's columns."""
    return [name for name, _ in columns(schema)]


def arrow_schema(schema: str) -> pa.Schema:
    """Give a schema the types that Spark gives it in Arrow."""
    return pa.schema((name, _arrow_type(kind)) for name, kind in columns(schema))


def as_table(rows: Iterable[Row], schema: str) -> pa.Table:
    """Make an Arrow table of some rows. Missing keys are null."""
    return pa.Table.from_pylist(list(rows), arrow_schema(schema))


def _arrow_type(kind: str) -> pa.DataType:
    if kind.startswith("array<"):
        return pa.list_(_arrow_type(kind.removeprefix("array<").removesuffix(">")))
    return pa.type_for_alias({"long": "int64", "int": "int32"}.get(kind, kind))
