"""Read back the pitched notes of an exported pair, whichever layout its file is of."""

import json
from pathlib import Path

import numpy as np

from midimatch_spark.errors import InputError, naming
from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.media.midi import load_midi, sounding_pitch
from midimatch_spark.media.text import read_table

NOTE = np.dtype([("start_s", "f8"), ("end_s", "f8"), ("pitch", "i2"), ("program", "i2")])  # programs count from 0


def exported_notes(file: Path) -> np.ndarray:
    """Read the `file` of a row of the manifest as `NOTE` rows, by their starts. An `InputError` names a damaged one."""
    read = {".jams": _of_jams, ".csv": _of_musicnet}.get(file.suffix, _of_midi)
    try:
        with naming(file):
            return np.sort(np.array(read(file), NOTE))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file}: damaged. Delete it, and export again.") from None


def unheard_spans(export: Path, file: str) -> list[tuple[float, float]]:
    """List the starts and ends of what MusicNet's layout leaves out of a recording. Other layouts have no such list."""
    listed = export / "left_out" / Path(file).name
    gaps = read_table(listed, ("side", "start_s", "end_s")) if listed.is_file() else []
    return [(float(gap["start_s"]), float(gap["end_s"])) for gap in gaps if gap["side"] == "audio"]


def _of_midi(file: Path) -> list[tuple]:
    notes = load_midi(file).pitched
    return list(zip(notes["start_s"], notes["end_s"], sounding_pitch(notes), notes["program"], strict=True))


def _of_jams(file: Path) -> list[tuple]:
    return [
        (note["time"], note["time"] + note["duration"], note["value"], part["sandbox"]["program"] - 1)
        for part in json.loads(file.read_bytes())["annotations"]
        if part["namespace"] == "note_midi" and not part["sandbox"].get("lead")  # its notes are in the parts too
        for note in part["data"]
    ]


def _of_musicnet(file: Path) -> list[tuple]:
    names = ("start_time", "end_time", "note", "instrument")
    rows = ([int(row[name]) for name in names] for row in read_table(file, names))
    return [(start / LABEL_RATE, end / LABEL_RATE, pitch, program - 1) for start, end, pitch, program in rows]
