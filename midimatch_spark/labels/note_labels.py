"""The notes that every output has: those that an alignment places, as the lead sheet heard them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.placed import OwnTimes, placed_notes
from midimatch_spark.labels.frames import nearest
from midimatch_spark.labels.sheet import HeardNote
from midimatch_spark.media.midi import Midi

_FURTHEST_S = 0.5  # no note is moved so far from the path


class NoteLabels(NamedTuple):
    """`notes` are in the recording's time, key and octave. `source` is each one's index among the MIDI file's notes."""

    notes: np.ndarray
    source: np.ndarray
    confidence: np.ndarray
    quality: np.ndarray

    def where(self, chosen: np.ndarray) -> "NoteLabels":
        """Keep some of the notes."""
        return NoteLabels(*(column[chosen] for column in self))


def note_labels(midi: Midi, alignment: Alignment, heard: Sequence[HeardNote]) -> NoteLabels:
    """Give the notes that are played. `heard` are a sheet's. `alignment` may have lost its poor stretches since."""
    labels, played = with_unplayed(midi, alignment, heard)
    return labels.where(played)


def with_unplayed(midi: Midi, alignment: Alignment, heard: Sequence[HeardNote]) -> tuple[NoteLabels, np.ndarray]:
    """Give all of the `placed_notes`, in that order, and whether each is played.

    A note that is not among the `heard` stays on the path, and its confidence is NaN.
    """
    notes, source = placed_notes(midi, alignment)
    quality = alignment.quality_at(notes["start_s"])
    confidence, played = np.full(len(notes), np.nan), np.ones(len(notes), bool)
    if heard:
        rows = np.array(sorted(heard))  # a note that is played twice has two rows
        times_s, heard_s = 1e5 * source + notes["start_s"], 1e5 * rows[:, 0] + rows[:, 1]
        row = nearest(times_s, heard_s)
        found = np.abs(heard_s[row] - times_s) < _FURTHEST_S
        _, notes["start_s"][found], notes["end_s"][found], confidence[found], played[found] = rows[row[found]].T
        notes["release_s"] = np.maximum(notes["release_s"], notes["end_s"])
    return NoteLabels(notes, source, confidence, quality), played


def own_times(midi: Midi, alignment: Alignment, heard: Sequence[HeardNote]) -> OwnTimes:
    """Give the same in the form that `retimed_midi` takes."""
    labels, played = with_unplayed(midi, alignment, heard)
    return OwnTimes(labels.notes["start_s"], labels.notes["end_s"], played)


def confidences_of(labels: NoteLabels) -> list[float | None]:
    """List the confidences for a table or for JSON, with None where there is none."""
    return [None if np.isnan(one) else one for one in labels.confidence.tolist()]
