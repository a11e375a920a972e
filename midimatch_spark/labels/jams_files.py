"""A lead sheet and its pair's notes as a JAMS file, in the recording's time and key.

JAMS is plain JSON, so writing it needs no library. An observation has no room for a label's quality, so each
annotation's sandbox lists those in the order of its observations.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from midimatch_spark import __version__
from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.labels.note_labels import confidences_of, note_labels
from midimatch_spark.labels.sheet import Beat, LeadSheet, MelodyNote, Span, SungSyllable
from midimatch_spark.media.instruments import INSTRUMENTS
from midimatch_spark.media.midi import Midi, sounding_pitch

_JAMS_VERSION = "0.3.4"
_SEPARATORS = {"syllable": "", "word": " ", "line": "\n", "paragraph": "\n\n"}
Observation = tuple[float, float, Any, float | None]  # time, duration, value, confidence


def jams_of(midi: Midi, alignment: Alignment, sheet: LeadSheet, about: Mapping[str, Any]) -> str:
    """Write the text of a JAMS file, with all of the sheet's labels and the notes that `alignment` places.

    `about` may have `artist`, `title`, `track_id`, `midi_id` and `audio_id`.
    """
    downbeats = [beat for beat in sheet.beats if beat.beat == 1]
    positions = [
        {"position": 1, "measure": one.measure, "num_beats": one.numerator, "beat_units": one.denominator}
        for one in downbeats
    ]
    # A syllable ends with what separates it from the next, so that the values join up to the text of the song.
    ends = [*(_SEPARATORS[syllable.starts] for syllable in sheet.lyrics[1:]), "\n"]
    words = [syllable.text + end for syllable, end in zip(sheet.lyrics, ends, strict=False)]
    annotations = [
        _labels("beat", sheet.beats, [beat.beat for beat in sheet.beats]),
        _labels("beat_position", downbeats, positions, holds="downbeats"),
        _labels("key_mode", sheet.keys, [key.label for key in sheet.keys]),
        _labels("chord", sheet.chords, [chord.label for chord in sheet.chords]),
        _labels("segment_open", sheet.sections, [section.label for section in sheet.sections]),
        *([_labels("lyrics", sheet.lyrics, words)] if words else []),
        *_notes(midi, alignment, sheet),
        _labels("note_midi", sheet.melody, [note.pitch for note in sheet.melody], lead=True, name="Lead melody"),
    ]
    identifiers = {name: about[name] for name in ("track_id", "midi_id", "audio_id") if about.get(name)}
    metadata = {name: about.get(name) or "" for name in ("artist", "title", "release")}
    metadata |= {"duration": sheet.duration_s, "identifiers": identifiers, "jams_version": _JAMS_VERSION}
    sandbox = {
        "confidence": alignment.confidence,
        "semitones": alignment.semitones,
        "arrangements": sheet.arrangements,
        "parts_left_out": [part._asdict() for part in sheet.lacking],
    }
    annotations = [annotation | {"time": 0.0, "duration": sheet.duration_s} for annotation in annotations]
    return json.dumps({"file_metadata": metadata, "annotations": annotations, "sandbox": sandbox})


def _labels(
    namespace: str, labels: Sequence[Span | Beat | SungSyllable | MelodyNote], values: Sequence[Any], **sandbox: Any
) -> dict[str, Any]:
    rows = (
        (label[0], 0 if isinstance(label, Beat) else label.end_s - label.start_s, value, label.confidence)
        for label, value in zip(labels, values, strict=True)
    )
    source = "model-labelled, from the recording and MIDI files that a program aligned to it"
    return _annotation(namespace, rows, source, sandbox | {"quality": [label.quality for label in labels]})


def _notes(midi: Midi, alignment: Alignment, sheet: LeadSheet) -> Iterator[dict[str, Any]]:
    """An annotation for each part and program."""
    labels = note_labels(midi, alignment, sheet.notes)
    notes = labels.notes
    names = midi.part_names()
    roles = {one.part: one for one in sheet.parts}
    for part, drum, program in np.unique(notes[["part", "drum", "program"]]).tolist():
        chosen = np.flatnonzero((notes["part"] == part) & (notes["drum"] == drum) & (notes["program"] == program))
        mine = labels.where(chosen[np.argsort(notes["start_s"][chosen], kind="stable")])
        columns = (mine.notes["start_s"], mine.notes["end_s"] - mine.notes["start_s"], sounding_pitch(mine.notes))
        voice = {"instrument": "Drums" if drum else INSTRUMENTS[program], "program": program + 1, "name": names[part]}
        voice |= {"track": part // 16, "channel": part % 16 + 1, "quality": mine.quality.tolist()}
        if not drum:
            voice |= {"role": roles[part].role, "role_confidence": roles[part].confidence}
            voice["octaves"] = alignment.octaves.get(part, 0)
        rows = zip(*(column.tolist() for column in columns), confidences_of(mine), strict=True)
        # A drum's key is no pitch, so drums are kept out of the namespace that transcription measures read.
        yield _annotation("onset" if drum else "note_midi", rows, "a MIDI file, aligned by a program", voice)


def _annotation(namespace: str, rows: Iterable[Observation], source: str, sandbox: dict[str, Any]) -> dict[str, Any]:
    data = [
        {"time": round(time_s, 4), "duration": _duration_s(time_s, length_s), "value": value, "confidence": confidence}
        for time_s, length_s, value, confidence in rows
    ]
    metadata = {"annotation_tools": f"midimatch {__version__}", "data_source": source}
    return {"namespace": namespace, "annotation_metadata": metadata, "data": data, "sandbox": sandbox}


def _duration_s(time_s: float, length_s: float) -> float:
    """Rounded, but never so that the sum passes the next start: mir_eval refuses an overlap in the last bit."""
    start_s, end_s = round(time_s, 4), round(time_s + length_s, 4)
    duration_s = round(end_s - start_s, 4)
    if start_s + duration_s != end_s:
        duration_s = end_s - start_s
    return duration_s if start_s + duration_s <= end_s else math.nextafter(duration_s, 0)
