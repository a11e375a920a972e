"""Each note's own start and end, the probability that it is played there, and the parts that the recording lacks.

What is heard of one note is weighed with what is heard of its part and of the notes around it, and with the other
transcriptions that have it too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.hearing import TOLERANCE_S, heard_ends, heard_starts, note_networks
from midimatch_spark.alignment.patches import Spectra, keys_of, spectra_of
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.frames import means_around, near
from midimatch_spark.labels.places import Places
from midimatch_spark.labels.sheet import HeardNote, LackingPart
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.recordings import Recording

_AROUND_S = (0.03, 1.5, 8.0)  # a chord, a bar or two, and a phrase
_HEARD_AS = ((0, 0.15), (0.15, 0.85))  # the probabilities of notes that are unheard, and faint
_LACKING = 0.6  # the probability from which a part is left out
_UNPLAYED = 0.4  # times the square of its part's mean confidence: only where a part is clear does silence prove much
_SHORTEST_S = 0.002


class Listened(NamedTuple):
    """One file's placed notes, at their own starts. `source` is each one's index in the file.

    `there` and `nearby` are as in `Heard`. `shared` is the probability that the passage's true place has the note.
    """

    notes: np.ndarray
    source: np.ndarray
    moved_s: np.ndarray
    there: np.ndarray
    nearby: np.ndarray
    shared: np.ndarray
    quality: np.ndarray
    latest_s: np.ndarray  # where its passage ends


def heard_files(
    recording: Recording,
    pairs: Sequence[tuple[Midi, Alignment]],
    places: Sequence[Sequence[Places]],
    arrangements: np.ndarray,
    *,
    on_path: bool,
) -> list[tuple[list[HeardNote], list[LackingPart]]]:
    """Judge the notes and the parts of each of a recording's files. `arrangements` says which files are copies."""
    spectra, networks = spectra_of(recording), note_networks()
    files = [listened(*pair, own, spectra, networks, on_path=on_path) for pair, own in zip(pairs, places, strict=True)]
    return [
        _judged(midi, files[n], other_arrangements(files, arrangements, n), spectra, networks, on_path)
        for n, (midi, _) in enumerate(pairs)
    ]


def other_arrangements(files: Sequence[Listened], arrangements: np.ndarray, own: int) -> list[np.ndarray]:
    """Give the notes of each arrangement but that of the file of index `own`."""
    others = [np.flatnonzero(arrangements == one) for one in np.setdiff1d(arrangements, arrangements[own])]
    return [np.concatenate([files[n].notes for n in copies.tolist()]) for copies in others]


def listened(
    midi: Midi,
    alignment: Alignment,
    places: Sequence[Places],
    spectra: Spectra,
    networks: Networks,
    *,
    on_path: bool = False,
) -> Listened:
    """Place a file's notes, and listen for each."""
    notes, source = placed_notes(midi, alignment)
    passage = alignment.passage_at(notes["start_s"])
    shared, keys = np.ones(len(notes)), keys_of(midi.notes)
    for n, own in enumerate(places):
        shared[passage == n] = own.sharing(midi.notes["start_s"], keys, source[passage == n])
    quality = alignment.quality_at(notes["start_s"])
    # An analysis's segments time a note no better than the path does.
    start_s, there, nearby = heard_starts(spectra, notes, networks, on_path=on_path or not spectra.from_samples)
    latest_s = np.array([segment.audio_s[-1] for segment in alignment.segments])[passage]
    start_s = np.minimum(start_s, np.maximum(latest_s - _SHORTEST_S, notes["start_s"]))
    moved_s = start_s - notes["start_s"]
    notes["end_s"] = np.where(
        notes["drum"] | (notes["end_s"] < start_s + 0.03), notes["end_s"] + moved_s, notes["end_s"]
    )
    notes["start_s"] = start_s
    return Listened(notes, source, moved_s, there, nearby, shared, quality, latest_s)


def note_evidence(own: Listened, others: Sequence[np.ndarray]) -> np.ndarray:
    """Give notes by values. `others` are the `other_arrangements`."""
    notes, part = own.notes, _parts_of(own.notes)
    heard = np.column_stack([log_odds(own.there), log_odds(own.nearby), own.there])
    is_alone = _is_alone(notes)
    agreeing = np.zeros(len(notes))
    present = np.zeros(len(notes))
    for theirs in others:
        agreeing += near(_line(notes), np.sort(_line(theirs)), TOLERANCE_S)
        present += near(notes["start_s"], np.sort(theirs["start_s"]), 1.0)
    share = agreeing / np.maximum(present, 1)
    columns = [
        heard,
        *(means_around(notes["start_s"] + 1e5 * notes["drum"], own.there, reach_s) for reach_s in _AROUND_S),
        *(means_around(notes["start_s"] + 1e5 * part, heard, reach_s) for reach_s in _AROUND_S[1:]),
        _means_by(part, own.there, np.ones(len(notes)))[part],
        _means_by(part, own.there, is_alone + 0.02)[part],
        _means_by(part, share, np.ones(len(notes)))[part],
        np.full(len(notes), own.there.sum() / max(len(notes), 1)),
        *(is_alone, notes["drum"], np.abs(own.moved_s), own.shared, own.quality),
        *(np.minimum(present, 1), share, np.log((notes["end_s"] - notes["start_s"]).clip(0.03, 2))),
    ]
    return np.column_stack(columns).astype(np.float32)


def part_evidence(own: Listened) -> tuple[np.ndarray, np.ndarray]:
    """Give parts by values, and each note's row. A part shows itself by the notes that no other part has."""
    notes, part = own.notes, _parts_of(own.notes)
    is_alone, weights = _is_alone(notes), own.quality + 0.05
    overall, alone = (_means_by(part, own.nearby, weights * each) for each in (1, is_alone + 0.02))
    drum = _means_by(part, notes["drum"], weights)
    size = np.log1p(np.bincount(part, weights * is_alone)).clip(max=5)
    # A cover lacks many notes, and plainly. On a dense record many are faint, and that proves nothing.
    unheard, faint = (np.full(len(drum), np.mean((own.nearby >= low) & (own.nearby < high))) for low, high in _HEARD_AS)
    columns = [log_odds(overall), log_odds(alone), _means_by(part, is_alone, weights), size, drum, unheard, faint]
    columns += [log_odds(alone) * other for other in (size, drum, faint)]
    return np.column_stack(columns).astype(np.float32), part


def _judged(
    midi: Midi, own: Listened, others: Sequence[np.ndarray], spectra: Spectra, networks: Networks, on_path: bool
) -> tuple[list[HeardNote], list[LackingPart]]:
    notes, part = own.notes, _parts_of(own.notes)
    if not len(notes):
        return [], []
    confidence = networks["notes" if spectra.from_samples else "notes_in_analysis"].probabilities(
        note_evidence(own, others)
    )
    lacks, is_played = np.zeros(part.max() + 1, bool), np.ones(len(notes), bool)
    if spectra.from_samples:  # an analysis cannot show that a note is not there
        usual = _means_by(part, confidence, np.ones(len(notes)))
        lacks = networks["lacking"].probabilities(part_evidence(own)[0]) > _LACKING
        lacks[np.argmax(usual * (np.bincount(part, notes["drum"]) == 0))] = False  # something made the two match
        is_played = ~lacks[part] & (np.maximum(confidence, own.nearby) > _UNPLAYED * usual[part] ** 2)
    ends_s = notes["end_s"].copy()
    if spectra.from_samples and not on_path:
        clear = np.flatnonzero(~notes["drum"] & (confidence > 0.5))
        ends_s[clear] = heard_ends(spectra, notes, clear, networks)
        ends_s = np.maximum(
            np.min([ends_s, _next_starts_s(notes), own.latest_s], axis=0), notes["start_s"] + _SHORTEST_S
        )
    columns = (own.source, notes["start_s"].round(4), ends_s.round(4), confidence.round(3), is_played)
    names = midi.part_names()
    firsts = notes[np.unique(part, return_index=True)[1][lacks]][["part", "drum"]].tolist()
    lacking = [LackingPart(number // 16, number % 16 + 1, names[number], drum) for number, drum in firsts]
    return list(map(HeardNote, *(column.tolist() for column in columns))), lacking


def _parts_of(notes: np.ndarray) -> np.ndarray:
    """Number the notes' parts from 0."""
    return np.unique(2 * notes["part"] + notes["drum"], return_inverse=True)[1]


def _line(notes: np.ndarray) -> np.ndarray:
    """Each pitch class and kind of drum gets a time line of its own, so that one search finds them all."""
    keys = keys_of(notes)
    return notes["start_s"] + 1e5 * np.where(notes["drum"], keys, keys % 12)


def _is_alone(notes: np.ndarray) -> np.ndarray:
    """Whether no other part strikes the note's pitch class with it. One kit is often split into several parts."""
    line, is_alone = _line(notes), np.ones(len(notes), bool)
    order = np.argsort(line)
    for step in (1, 2, 3):
        earlier, later = order[:-step], order[step:]
        doubled = (line[later] - line[earlier] < TOLERANCE_S) & (notes["part"][later] != notes["part"][earlier])
        is_alone[earlier[doubled]] = is_alone[later[doubled]] = False
    return is_alone | notes["drum"]


def _next_starts_s(notes: np.ndarray) -> np.ndarray:
    """When each note's key is next struck in its part. A key must come up before that."""
    order = np.lexsort((notes["start_s"], notes["pitch"], notes["part"]))
    is_same = np.diff(128 * notes["part"][order] + notes["pitch"][order]) == 0
    nexts_s = np.full(len(notes), np.inf)
    nexts_s[order[:-1][is_same]] = notes["start_s"][order[1:][is_same]]
    return nexts_s


def _means_by(groups: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(groups, values * weights) / np.bincount(groups, weights)
