"""The other places in a MIDI file that a clip fits about as well as the one that it was given.

A clip of the second verse may be aligned to the first. What the two have in common is right either way. What only one
of them has, such as its words, is right only by chance.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import softmax

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.structure import EXCERPT, Segment
from midimatch_spark.features.cqt import moving_mean
from midimatch_spark.labels.audio_features import AudioFeatures
from midimatch_spark.labels.frames import FRAME_S, contrasts, frame_at, held, near
from midimatch_spark.media.midi import Midi, sounding_pitch

_DOUBT = 0.08  # a place whose fit is lower by this share is less likely by a factor of e
_APART = 31  # frames within which two shifts are one place
_MOST_PLACES = 12
_LONGEST_S = 120.0  # a longer passage is seldom written twice
_SAME_S = 0.12


class Places(NamedTuple):
    """For one passage: by how many seconds of the MIDI file each place is later, and its probability."""

    shifts_s: np.ndarray
    chances: np.ndarray

    def sharing(self, times_s: np.ndarray, kinds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Give the probability that the true place has each chosen one of the file's events too, of the same kind."""
        line = times_s + 1e5 * kinds
        return self.chances @ near(line[chosen] + self.shifts_s[:, None], np.sort(line), _SAME_S)


_ONLY_ONE = Places(np.zeros(1), np.ones(1))


def places_of(midi: Midi, alignment: Alignment, audio: AudioFeatures) -> list[Places]:
    """List the places of each passage. A whole performance keeps to the file's order, so its passages have one each."""
    if sum(np.ptp(segment.midi_s) for segment in alignment.segments) > EXCERPT * midi.duration_s:
        return [_ONLY_ONE] * len(alignment.segments)
    notes, frames = midi.pitched, int(midi.duration_s / FRAME_S) + 1
    classes = (sounding_pitch(notes) + alignment.semitones) % 12
    chroma = np.sqrt(held(notes["start_s"], notes["end_s"] + 0.1, classes, np.ones(len(notes)), (frames, 12)))
    written = contrasts(moving_mean(chroma, 5))
    return [_places(segment, written, contrasts(audio.chroma)) for segment in alignment.segments]


def _places(segment: Segment, written: np.ndarray, heard: np.ndarray) -> Places:
    first, last = frame_at(segment.midi_s[[0, -1]], len(written))
    if not _APART < last - first < _LONGEST_S / FRAME_S:
        return _ONLY_ONE
    clip = heard[frame_at(segment.to_audio(np.arange(first, last) * FRAME_S), len(heard))]
    fits = np.sum([np.correlate(written[:, n], clip[:, n] - clip[:, n].mean()) for n in range(12)], axis=0)
    own = np.max(fits[max(first - 2, 0) : first + 3])
    starts = np.flatnonzero((fits == maximum_filter1d(fits, _APART)) & (np.abs(np.arange(len(fits)) - first) > _APART))
    starts = starts[np.argsort(-fits[starts], kind="stable")[:_MOST_PLACES]]
    # The aligner heard more than pitch classes, so no other place is taken for likelier than its own.
    shortfalls = np.minimum(np.append(own, fits[starts]) - own, 0) / (abs(own) + 1e-6)
    return Places(np.append(0, starts - first) * FRAME_S, softmax(shortfalls / _DOUBT))
