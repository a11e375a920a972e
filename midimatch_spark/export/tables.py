"""What the store's tables hold of an exported pair. Each table's rows come as one list for each column."""

from typing import Any

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.export.layout import AlignedPair
from midimatch_spark.labels.note_labels import note_labels
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.labels.tables import SCHEMAS, table_rows
from midimatch_spark.media.midi import Midi, sounding_pitch

# The lists of a pair's one row of `alignments`.
PATH = ("midi_s", "audio_s", "beats_s", "downbeats_s", "stretch_start_s", "stretch_end_s", "stretch_quality")
_NOTE = {"start_s": "double", "end_s": "double", "pitch": "int", "velocity": "int", "program": "int"}
_NOTE |= {"channel": "int", "drum": "boolean", "quality": "double", "track": "int", "octaves": "int"}
_NOTE |= {"confidence": "double"}
# For each table with many rows for a pair: its columns after the two ids, with their types in SQL.
COLUMNS = {"notes": _NOTE} | {
    table: {column.name: str(column.type).removesuffix("32") for column in list(schema)[2:]}
    for table, schema in SCHEMAS.items()
}


def table_columns(pair: AlignedPair) -> dict[str, Any]:
    """Give the lists of `PATH`, `parts_left_out`, and `TABLE_COLUMN` for each of `COLUMNS`. Times are to 0.1 ms."""
    alignment = pair.alignment
    beats_s = np.array([beat.time_s for beat in pair.sheet.beats])
    is_down = np.array([beat.beat == 1 for beat in pair.sheet.beats], bool)
    path = (alignment.midi_s, alignment.audio_s, beats_s, beats_s[is_down], *np.array(alignment.stretches).T)
    row: dict[str, Any] = {name: values.round(4) for name, values in zip(PATH, path, strict=True)}

    row["parts_left_out"] = [part.described() for part in pair.sheet.lacking]
    row |= note_lists(pair, "notes_")

    for table, labels in table_rows(pair.sheet, "", "").items():
        row |= {f"{table}_{name}": [label[name] for label in labels] for name in COLUMNS[table]}
    return row


def note_lists(pair: AlignedPair, prefix: str = "") -> dict[str, list]:
    """Give `note_columns` as lists, with None for a confidence that is not known."""
    columns = note_columns(pair.midi, pair.alignment, pair.sheet)
    return {prefix + name: np.ma.masked_invalid(values).tolist() for name, values in columns.items()}


def note_columns(midi: Midi, alignment: Alignment, sheet: LeadSheet) -> dict[str, np.ndarray]:
    """Give the columns of the table `notes` for one pair, but for the ids."""
    notes, _, confidence, quality = note_labels(midi, alignment, sheet.notes)
    octaves = np.array([alignment.octaves.get(part, 0) for part in notes["part"].tolist()], int)
    columns = {name: notes[name].round(4) for name in ("start_s", "end_s")} | {"pitch": sounding_pitch(notes)}
    columns |= {name: notes[name] for name in ("velocity", "program", "channel", "drum")}
    columns |= {"quality": quality, "track": notes["part"] // 16, "octaves": octaves * ~notes["drum"]}
    return columns | {"confidence": confidence}
