"""Read the pairs that are known to be right: a CSV file, or the Lakh data set's `match_scores.json`."""

import json
from typing import NamedTuple

import pyarrow as pa

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import table_rows
from midimatch_spark.report.answers import BLANK
from midimatch_spark.report.names import Finder

_NO_MATCH = (*BLANK, "-", "none")


class Known(NamedTuple):
    """`audio_id` is empty if no recording matches. A file that the store lacks keeps its name for an id."""

    midi_id: str
    audio_id: str
    kind: str


def is_json(text: str) -> bool:
    """Tell which of the two a file's text is."""
    return text.lstrip().startswith(("{", "["))


def read_truth(text: str, path: str, midis: pa.Table, recordings: pa.Table) -> tuple[list[Known], str | None]:
    """Give the known pairs, and a line for the user if the store lacks files. The tables are what a `Finder` takes."""
    read = _of_match_scores if is_json(text) else _of_table
    truth, lacking = read(text, path, Finder(midis, path), Finder(recordings, path))
    return list(dict.fromkeys(truth)), lacking


def _of_table(text: str, path: str, midis: Finder, recordings: Finder) -> tuple[list[Known], str | None]:
    rows = list(table_rows(text, path, ("midi", "audio"), ("kind",)))
    if not rows or not all(row["midi"] for row in rows):
        raise InputError(f"{path}: " + ("a row names no MIDI file" if rows else "has no rows"))
    unknown = []

    def identify(finder: Finder, name: str) -> str:
        if not (found := finder.find(name)):
            unknown.append(name)
        return found or name

    truth = [
        Known(
            identify(midis, row["midi"]),
            "" if row["audio"].casefold() in _NO_MATCH else identify(recordings, row["audio"]),
            row["kind"].casefold(),
        )
        for row in rows
    ]
    if {pair.midi_id for pair in truth} <= set(unknown):
        raise InputError(f"{path}: none of its MIDI files is in the store. The first is {rows[0]['midi']}")
    if not unknown:
        return truth, None
    return truth, f"{path}: {len(unknown)} files are not in the store, and count as missed. One is {unknown[0]}"


def _of_match_scores(text: str, path: str, midis: Finder, recordings: Finder) -> tuple[list[Known], str | None]:
    """That list is of a whole data set, so only the pairs count of which the store has both files."""
    try:
        scores = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cut short, or not JSON ({error}). Download it again.") from None
    if not isinstance(scores, dict) or not all(isinstance(files, dict) for files in scores.values()):
        raise InputError(f"{path}: not a match_scores.json, which gives each track ID the scores of some MD5s")
    listed = [(midis.all_called(md5), recordings.all_called(track)) for track in scores for md5 in scores[track]]
    truth = [
        Known(midi_id, audio_id, "") for midi_ids, audio_ids in listed for midi_id in midi_ids for audio_id in audio_ids
    ]
    if not truth:
        raise InputError(f"{path}: the store has both files of none of its {len(listed):,} pairs")
    if not (left_out := sum(not all(pair) for pair in listed)):
        return truth, None
    return truth, f"{path}: left out {left_out:,} of its {len(listed):,} pairs, since the store lacks a file of each."
