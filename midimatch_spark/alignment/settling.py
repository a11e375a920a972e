"""The last step of an alignment to samples: let the single notes that are heard correct the path and its quality."""

from dataclasses import replace

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.hearing import Heard, heard_starts, note_networks
from midimatch_spark.alignment.patches import Spectra
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.alignment.quality import RatedStretch
from midimatch_spark.alignment.structure import Segment, rising
from midimatch_spark.media.midi import Midi

_SURE = 0.5  # the probability from which a note moves its chord
_UNHEARD, _CLEAR = 0.7, 0.95  # mean probabilities of a stretch's notes that show nothing, and that prove it right
_SHARP = 0.97  # the usual note's. Struck notes have that. Slow attacks and dense records are timed as well by the path.
_FEWEST_NOTES = 6
# Within the first, the path and the notes are about as noisy, and meet halfway. Past the second, the path is wrong.
_NOISE_TO_ERROR_S = (0.05, 0.15)


def settled(alignment: Alignment, midi: Midi, spectra: Spectra) -> Alignment:
    """Put each chord of a passage without drums in the middle of its notes' own onsets. Drums keep a steady path.

    A stretch whose notes are all heard is right, even if it fits the file's other places as well as its own.
    """
    if midi.notes["drum"].any():
        return alignment
    notes, source = placed_notes(midi, alignment)
    heard = heard_starts(spectra, notes, note_networks())
    passage = alignment.passage_at(notes["start_s"])
    are_sharp = len(notes) > 0 and np.median(heard.there) > _SHARP
    moves_s, is_sure = heard.start_s - notes["start_s"], (heard.there > _SURE) & are_sharp
    segments = []
    for n, segment in enumerate(alignment.segments):
        mine = is_sure & (passage == n)
        moved_s = segment.audio_s + _chord_moves_s(segment, midi.notes["start_s"][source[mine]], moves_s[mine])
        segments.append(Segment(segment.midi_s, rising(moved_s.clip(*segment.audio_s[[0, -1]]))))
    stretches = [_rated_again(stretch, heard) for stretch in alignment.stretches]
    return replace(alignment, segments=segments, stretches=stretches)


def _chord_moves_s(segment: Segment, written_s: np.ndarray, moves_s: np.ndarray) -> np.ndarray:
    """For each point of the path: the median move of its notes, or else what its neighbours have."""
    if not len(written_s):
        return np.zeros(len(segment.midi_s))
    point = np.searchsorted(segment.midi_s, written_s, side="right") - 1
    points, first, counts = np.unique(np.sort(point), return_index=True, return_counts=True)
    moves_s = moves_s[np.lexsort((moves_s, point))]
    medians_s = (moves_s[first + (counts - 1) // 2] + moves_s[first + counts // 2]) / 2
    medians_s -= medians_s.mean()  # the path has its own correction for slow attacks
    moved_s = medians_s * np.interp(np.abs(medians_s), _NOISE_TO_ERROR_S, [0.5, 1])
    return np.interp(segment.midi_s, segment.midi_s[points], moved_s)


def _rated_again(stretch: RatedStretch, heard: Heard) -> RatedStretch:
    inside = heard.nearby[(heard.start_s >= stretch.audio_start_s) & (heard.start_s < stretch.audio_end_s)]
    proof = np.interp(inside.mean(), [_UNHEARD, _CLEAR], [0, 1]) if len(inside) >= _FEWEST_NOTES else 0
    return stretch._replace(quality=max(stretch.quality, round(float(proof), 3)))
