"""Read what a person has said of some pairs: yes or no in a list of their own, or a rating from the report."""

import re
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from midimatch_spark.errors import InputError
from midimatch_spark.media.text import read_text, table_rows
from midimatch_spark.report.names import Finder

GOOD_RATING = 3  # mostly aligned, or better
BLANK = ("", "na", "n/a", "#n/a", "null", "nan")  # an empty cell, as R, pandas and spreadsheets write it
# A spreadsheet saves true and false in its own language. An x or a dash could mean either, so it is refused.
_YES = "yes y true t 1 ok accept accepted keep right ✓ ✔ ☑ ja oui si sí sì sim wahr waar vrai verdadero vero verdadeiro"
_NO = "no n false f 0 reject rejected drop wrong ✗ ✘ nein nee non não falsch onwaar faux falso"
_MEANINGS = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)
# Ids come first, since they are never in doubt. `sql` names the columns in the last way.
_NAMED_BY = (("midi_id", "audio_id"), ("midi", "audio"), ("midi_path", "audio_path"))
_NAMES = [name for pair in _NAMED_BY for name in pair]

Pair = tuple[str, str]  # a MIDI id and an audio id


class Answers(NamedTuple):
    """Whether each pair is right, or None where that is withdrawn. `unknown` are the names that the store lacks."""

    of_pairs: dict[Pair, bool | None]
    unknown: list[str]


def read_answers(path: str, midis: pa.Table, recordings: pa.Table) -> Answers:
    """Read a list of decisions or of ratings. The tables are what a `Finder` takes."""
    column, rows = _rows(path)
    finders = Finder(midis, path), Finder(recordings, path)
    answers: dict[Pair, bool | None] = {}
    unknown = []
    for row in rows:
        midi, audio = (next((row[name] for name in side if row[name]), "") for side in zip(*_NAMED_BY, strict=True))
        where = f"{path}: the row of {midi or 'no MIDI file'} and {audio or 'no recording'}"
        answer = _decision(row[column], where) if column == "accepted" else _is_good(rating_of(row[column], where))
        if not (midi and audio):
            if answer is not None:
                raise InputError(f"{where} must name both.")
            continue
        midi_id, audio_id = finders[0].find(midi), finders[1].find(audio)
        if not (midi_id and audio_id):
            unknown += [name for name, found in ((midi, midi_id), (audio, audio_id)) if not found]
        elif (earlier := answers.get((midi_id, audio_id))) is None:
            answers[midi_id, audio_id] = answer
        elif answer not in (None, earlier):
            raise InputError(f"{where} contradicts an earlier one, which names the same two files or copies of them.")
    if not answers:
        cause = f"none of its pairs is in the store, which lacks {unknown[0]}" if unknown else "lists no pairs"
        raise InputError(f"{path}: {cause}")
    return Answers(answers, list(dict.fromkeys(unknown)))


def rating_of(cell: str, where: str) -> int | None:
    """Read a rating from 1 to 5, if there is one. `where` begins the message of an `InputError`."""
    if (text := _plain(cell)) in BLANK:
        return None
    if text not in ("1", "2", "3", "4", "5"):
        raise InputError(f"{where}: the rating {cell!r} is not a whole number from 1 to 5")
    return int(text)


def _rows(path: str) -> tuple[str, list[dict[str, str]]]:
    """The column that has the answers, and the rows."""
    text = read_text(path)
    for column in ("accepted", "rating"):
        for names in _NAMED_BY:
            rows = None
            with suppress(InputError):  # of the header. Those of the rows come as they are read.
                rows = table_rows(text, path, (*names, column), [name for name in _NAMES if name not in names])
            if rows is not None:
                return column, list(rows)
    raise InputError(
        f"{path}: no header row with the columns midi, audio and accepted, each once. "
        "In a list of known pairs, add the column accepted, with yes in each row."
    )


def _decision(cell: str, where: str) -> bool | None:
    if (text := _plain(cell)) in BLANK:
        return None
    if text not in _MEANINGS:
        raise InputError(f"{where} has {cell!r} under accepted. Write yes or no, or nothing to withdraw a decision.")
    return _MEANINGS[text]


def _is_good(rating: int | None) -> bool | None:
    return None if rating is None else rating >= GOOD_RATING


def _plain(cell: str) -> str:
    """Without its case, a closing stop, or the decimals that a spreadsheet gives a whole number."""
    return re.sub(r"[.,]0{1,2}$|(?<=\w)[.!]$|\ufe0f", "", cell.casefold())
