"""The file that every layout writes beside a pair's labels for `windows`: all of them, and the chroma, as arrays.

It is numpy's .npz, without pickles. Reading it takes a few milliseconds, where a JAMS file takes tens.
"""

import io
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from midimatch_spark.errors import InputError, naming
from midimatch_spark.export.edits import content_digest
from midimatch_spark.export.layout import AlignedPair
from midimatch_spark.labels.note_labels import note_labels
from midimatch_spark.media.midi import sounding_pitch

_SPAN = [("start_s", "f8"), ("end_s", "f8")]
NOTE = np.dtype([*_SPAN, ("pitch", "i2"), ("program", "i2"), ("confidence", "f8")])  # programs count from 0
_NAMED = np.dtype([*_SPAN, ("label", "U24"), ("confidence", "f8")])
_ROWS = {
    "chords": _NAMED,
    "keys": _NAMED,
    "beats": np.dtype([("time_s", "f8"), ("beat", "i2"), ("confidence", "f8")]),
    "melody": np.dtype([*_SPAN, ("pitch", "i2"), ("confidence", "f8")]),
}
SHEET_LABELS = tuple(_ROWS)


def targets_path(file: str) -> str:
    """Name the target file after a layout's file of labels. Both are paths within the export, or templates of them."""
    return str("targets" / PurePosixPath(file).with_suffix(".npz"))


def target_file(pair: AlignedPair, labels: bytes, notes: np.ndarray | None = None) -> bytes:
    """Write the file for a pair and its fellows. `labels` is the layout's own file, which has those `NOTE` rows."""
    sheets = [one.sheet for one in (pair, *pair.fellows)]
    arrays: dict[str, Any] = {
        name: _joined([getattr(sheet, name) for sheet in sheets], kind) for name, kind in _ROWS.items()
    }
    arrays["notes"] = np.sort(_placed_notes(pair) if notes is None else notes)
    arrays["chroma"] = np.zeros(max(len(sheet.chroma) for sheet in sheets), np.uint8).reshape(-1, 12)
    for sheet in sheets:
        own = np.frombuffer(sheet.chroma, np.uint8).reshape(-1, 12)
        np.maximum(arrays["chroma"][: len(own)], own, out=arrays["chroma"][: len(own)])
    np.savez_compressed(file := io.BytesIO(), digest=content_digest(labels), **arrays)
    return file.getvalue()


def read_targets(file: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Read some of a file's arrays. An `InputError` names one that is missing or damaged."""
    if not file.is_file():
        raise InputError(f"{file}: missing, as in the export of an earlier version. Export again, to the same folder.")
    try:
        with naming(file), open(file, "rb") as opened, np.load(opened, allow_pickle=False) as arrays:
            return {name: arrays[name] for name in names}
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{file}: damaged. Delete it, and export again.") from None


def _placed_notes(pair: AlignedPair) -> np.ndarray:
    labels = note_labels(pair.midi, pair.alignment, pair.sheet.notes)
    notes, _, confidence, _ = labels.where(~labels.notes["drum"])
    columns = notes["start_s"].round(4), notes["end_s"].round(4), sounding_pitch(notes), notes["program"], confidence
    return np.rec.fromarrays(columns, NOTE).view(np.ndarray).astype(NOTE)


def _joined(lists: Sequence[Sequence[tuple]], kind: np.dtype) -> np.ndarray:
    """One kind of label, from the sheets of an album's songs. Where two have the same time, the first one counts."""
    assert kind.names
    joined, taken = np.zeros(0, kind), list[tuple[float, float]]()
    for labels in filter(None, lists):
        rows = np.array([tuple(getattr(label, name) for name in kind.names) for label in labels], kind)
        starts_s = rows[kind.names[0]]
        is_taken = np.any([(first_s <= starts_s) & (starts_s <= last_s) for first_s, last_s in taken], axis=0)
        joined = np.append(joined, rows[~is_taken] if taken else rows)
        taken.append((starts_s[0], starts_s[-1]))
    return np.sort(joined)
