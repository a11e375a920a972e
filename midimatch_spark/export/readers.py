"""Read back the pitched notes of an exported pair, whichever layout its file is of."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from midimatch_spark.errors import InputError, naming
from midimatch_spark.export.edits import content_digest
from midimatch_spark.export.target_files import NOTE, read_targets
from midimatch_spark.labels.musicnet import LABEL_RATE
from midimatch_spark.media.midi import load_midi, sounding_pitch
from midimatch_spark.media.text import read_table

_MUSICNET = ("start_time", "end_time", "note", "instrument")


def exported_notes(file: Path, targets: Path | None = None) -> np.ndarray:
    """Read the `file` of a row of the manifest as `NOTE` rows, by their starts. An `InputError` names a damaged one.

    Unless someone has edited it, the pair's file of `targets` has the same notes, and is quicker.
    """
    read = {".jams": _of_jams, ".csv": _of_musicnet}.get(file.suffix, _of_midi)
    try:
        with naming(file):
            if targets and targets.is_file():
                arrays = read_targets(targets, ("digest", "notes"))
                if arrays["digest"] == content_digest(file.read_bytes()):
                    return arrays["notes"]
            return np.sort(np.array(read(file), NOTE))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file}: damaged. Delete it, and export again.") from None


def musicnet_notes(rows: Iterable[Mapping[str, Any]]) -> np.ndarray:
    """Turn rows of MusicNet's labels, as numbers or as text, into `NOTE` rows."""
    notes = []
    for row in rows:
        start, end, pitch, program = (int(row[name]) for name in _MUSICNET)
        confidence = np.nan if row["confidence"] == "" else float(row["confidence"])
        notes.append((start / LABEL_RATE, end / LABEL_RATE, pitch, program - 1, confidence))
    return np.array(notes, NOTE)


def unheard_spans(export: Path, file: str) -> list[tuple[float, float]]:
    """List the starts and ends of what MusicNet's layout leaves out of a recording. Other layouts have no such list."""
    listed = export / "left_out" / Path(file).name
    gaps = read_table(listed, ("side", "start_s", "end_s")) if listed.is_file() else []
    return [(float(gap["start_s"]), float(gap["end_s"])) for gap in gaps if gap["side"] == "audio"]


def _of_midi(file: Path) -> list[tuple]:
    notes = load_midi(file).pitched
    columns = notes["start_s"], notes["end_s"], sounding_pitch(notes), notes["program"], np.full(len(notes), np.nan)
    return list(zip(*columns, strict=True))


def _of_jams(file: Path) -> list[tuple]:
    return [
        (
            note["time"],
            note["time"] + note["duration"],
            note["value"],
            part["sandbox"]["program"] - 1,
            note["confidence"],
        )
        for part in json.loads(file.read_bytes())["annotations"]
        if part["namespace"] == "note_midi" and not part["sandbox"].get("lead")  # its notes are in the parts too
        for note in part["data"]
    ]


def _of_musicnet(file: Path) -> np.ndarray:
    return musicnet_notes(read_table(file, _MUSICNET, ("confidence",)))
