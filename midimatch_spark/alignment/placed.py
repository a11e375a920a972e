"""Notes and beats in the recording's time. What the players repeat comes twice, and what they skip not at all."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment, transposed
from midimatch_spark.features.beats import meter_of
from midimatch_spark.media.midi import Midi


class Placed(NamedTuple):
    """`notes` are in the recording's time and key. `source` is each one's index among the MIDI file's notes."""

    notes: np.ndarray
    source: np.ndarray


def placed_notes(midi: Midi, alignment: Alignment) -> Placed:
    written, pieces, sources = transposed(midi.notes, alignment.semitones), [], []
    for segment in alignment.segments:
        source = np.flatnonzero((written["start_s"] >= segment.midi_s[0]) & (written["start_s"] < segment.midi_s[-1]))
        notes = written[source]
        for name in ("start_s", "end_s", "release_s"):
            notes[name] = segment.to_audio(notes[name])
        pieces.append(notes)
        sources.append(source)
    return Placed(np.concatenate(pieces), np.concatenate(sources))


def placed_beats(midi: Midi, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """The times of the beats, and of the downbeats."""
    meter = meter_of(midi)
    written_s, times_s, numbers = midi.seconds(meter.ticks), [], []
    for segment in alignment.segments:
        inside = (written_s > segment.midi_s[0] - 0.02) & (written_s < segment.midi_s[-1] - 0.02)
        times_s.append(segment.to_audio(written_s[inside]))
        numbers.append(meter.beat[inside])
    beats_s = np.concatenate(times_s)
    return beats_s, beats_s[np.concatenate(numbers) == 1]
