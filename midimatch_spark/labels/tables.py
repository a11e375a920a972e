"""A lead sheet as rows for the store's tables. Each row also names its pair."""

from typing import Any

import pyarrow as pa

from midimatch_spark.labels.sheet import LeadSheet

_TEXT, _NUMBER, _COUNT = pa.string(), pa.float64(), pa.int32()
_PAIR = {"midi_id": _TEXT, "audio_id": _TEXT}
_SPAN = {"start_s": _NUMBER, "end_s": _NUMBER}
_RATED = {"confidence": _NUMBER, "quality": _NUMBER}
# After the pair, each table's columns are in the order of the fields of the sheet's list of that name.
_COLUMNS = {
    "chords": _SPAN | {"chord": _TEXT} | _RATED,
    "keys": _SPAN | {"key": _TEXT} | _RATED,
    "beats": {"time_s": _NUMBER} | dict.fromkeys(("measure", "beat", "numerator", "denominator"), _COUNT) | _RATED,
    "sections": _SPAN | {"section": _TEXT} | _RATED,
    "parts": dict.fromkeys(("track", "channel", "program"), _COUNT)
    | {"name": _TEXT, "role": _TEXT, "confidence": _NUMBER},
    "lyrics": _SPAN | {"text": _TEXT, "starts": _TEXT} | _RATED,
    "melody": _SPAN | {"pitch": _COUNT} | _RATED,
}
SCHEMAS = {table: pa.schema(_PAIR | columns) for table, columns in _COLUMNS.items()}


def table_rows(sheet: LeadSheet, midi_id: str, audio_id: str) -> dict[str, list[dict[str, Any]]]:
    """Give the sheet's rows for each table of `SCHEMAS`, by the table's name."""
    parts = [part._replace(channel=part.channel - 1, program=part.program - 1) for part in sheet.played_parts()]
    sheet = sheet._replace(parts=parts)  # every table counts from 0
    return {
        table: [dict(zip(schema.names, (midi_id, audio_id, *label), strict=True)) for label in getattr(sheet, table)]
        for table, schema in SCHEMAS.items()
    }
