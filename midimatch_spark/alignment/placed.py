"""Notes and beats in the recording's time. What the players repeat comes twice, and what they skip not at all."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.features.beats import Meter, meter_of
from midimatch_spark.media.midi import Midi

_HAIR_S = 0.001  # a note that starts this near a passage's end would have no length
_EARLY_S = 0.02  # a passage whose first chord is this late still has the beat before it
_SHORTEST_S = 0.002  # where the path is flat


class Placed(NamedTuple):
    """`notes` are in the recording's time, key and octave. `source` is each one's index among the MIDI file's notes."""

    notes: np.ndarray
    source: np.ndarray


class OwnTimes(NamedTuple):
    """For each of the `placed_notes`: where it really starts and ends, and whether it is played at all."""

    start_s: np.ndarray
    end_s: np.ndarray
    played: np.ndarray


def placed_notes(midi: Midi, alignment: Alignment) -> Placed:
    """Place the notes that start within a passage. One that outlasts its passage ends with it."""
    midi_notes, pieces, sources = alignment.moved(midi.notes), [], []
    for segment in alignment.segments:
        source = np.flatnonzero(
            (midi_notes["start_s"] >= segment.midi_s[0]) & (midi_notes["start_s"] < segment.midi_s[-1] - _HAIR_S)
        )
        notes = midi_notes[source]
        for name in ("start_s", "end_s", "release_s"):
            notes[name] = segment.to_audio(notes[name])
        notes["end_s"] = np.maximum(notes["end_s"], notes["start_s"] + _SHORTEST_S)
        notes["release_s"] = np.maximum(notes["release_s"], notes["end_s"])
        pieces.append(notes)
        sources.append(source)
    return Placed(np.concatenate(pieces), np.concatenate(sources))


def placed_meter(midi: Midi, alignment: Alignment) -> tuple[np.ndarray, Meter]:
    """Give the time in the recording of each of the MIDI file's beats that is played, and its row of the meter."""
    meter = meter_of(midi)
    midi_s, times_s, played = midi.seconds(meter.ticks), [], []
    for segment in alignment.segments:
        inside = (midi_s > segment.midi_s[0] - _EARLY_S) & (midi_s < segment.midi_s[-1] - _EARLY_S)
        inside &= meter.ticks >= 0  # a pickup that starts between two beats has its first before the file
        times_s.append(segment.to_audio(midi_s[inside]))
        played.append(np.flatnonzero(inside))
    return np.concatenate(times_s), Meter(*(column[np.concatenate(played)] for column in meter))


def placed_beats(midi: Midi, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """Give the times in the recording of the MIDI file's beats, and of its downbeats."""
    beats_s, meter = placed_meter(midi, alignment)
    return beats_s, beats_s[meter.beat == 1]
