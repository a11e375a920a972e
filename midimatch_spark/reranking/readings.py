"""The ways to read a pair: which part of the recording is said to be the MIDI file's song?

A recording may be the song, or an album that holds it, or a mix that holds half a minute of it. Each of these scopes is
verified by itself, so that the other music around a match does not count against it.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.reranking import spectrum
from midimatch_spark.reranking.evidence import CLIP, Evidence
from midimatch_spark.reranking.structure import Structure, structure_of
from midimatch_spark.reranking.verification import MOST_AUDIO_FRAMES, MidiSide, RecordingSide, Verification, around
from midimatch_spark.searching.index import Place

TERMS = (*Evidence._fields, *Structure._fields, *spectrum.NAMES, "constant")
_REACH = 3  # MIDI files' lengths that are searched around the place: room for the song on either side of it
_BETTER = 1.15  # times the mean fit of the whole recording. A stretch that fits less well is not verified again.
_SHORTEST_SONG = 240  # frames: 45 s. Any less is read as an excerpt.


class Scope(IntEnum):
    """What a reading takes for the song."""

    CLIP = 0  # all of a recording of up to 37 s
    WHOLE = 1  # all of a longer one
    SONG = 2  # the stretch of it that fits
    EXCERPT = 3  # its best half minute


class StretchTuning(NamedTuple):
    """Where a match ends. A frame belongs to it if it fits better than `floor` plus `share` of the best window."""

    floor: float
    share: float
    jump: float  # what each jump of the path counts against going on. Chance needs many.


class Reading(NamedTuple):
    """`terms` has a value for each of `TERMS`. `rows` are the recording's frames that fit, and `columns` the MIDI's."""

    terms: np.ndarray
    tempo: float
    rows: np.ndarray
    columns: np.ndarray


def read_pair(midi: MidiSide, recording: RecordingSide, place: Place, tuning: StretchTuning) -> dict[Scope, Reading]:
    """Verify a pair in each scope that applies. There is none if no second of the recording follows the MIDI file."""
    frames = len(recording.embedding)
    middle = place.audio_start + place.audio_length // 2
    rows = rows_to_verify(midi, frames, place)
    first = Verification(midi, recording, place, rows)
    if not first.path.passages:
        return {}
    if frames <= CLIP_WINDOWS * CLIP:
        return {Scope.CLIP: _reading(first, recording, place)}

    readings = {Scope.WHOLE: _reading(first, recording, place)} if frames <= MOST_AUDIO_FRAMES else {}
    fits = _fits_by_row(first)
    window = slice(place.audio_start - rows.start, middle - rows.start + CLIP // 2)
    song = _fitting_stretch(first, fits, window, tuning)
    stretches = {Scope.EXCERPT: _best_excerpt(fits, song, window)}
    if song.stop - song.start >= _SHORTEST_SONG:
        if readings and fits[song].mean() < _BETTER * fits.mean():
            readings[Scope.SONG] = readings[Scope.WHOLE]
        else:
            stretches[Scope.SONG] = song
    for scope, stretch in stretches.items():
        within = slice(rows.start + stretch.start, rows.start + stretch.stop)
        if (part := Verification(midi, recording, place, within, first)).path.passages:
            readings[scope] = _reading(part, recording, place)
    return readings


def rows_to_verify(midi: MidiSide, frames: int, place: Place) -> slice:
    """Choose among a recording's `frames`: all of a song, and of a longer file those around the search's window."""
    length = MOST_AUDIO_FRAMES
    if frames > MOST_AUDIO_FRAMES:
        length = min(_REACH * len(midi.embedding) + 2 * place.audio_length, MOST_AUDIO_FRAMES)
    return around(place.audio_start + place.audio_length // 2, length, frames)


def _reading(verified: Verification, recording: RecordingSide, place: Place) -> Reading:
    evidence = verified.evidence(recording.clarity(verified.rows))
    rows, columns = verified.path.frames()
    # A path that is short, or leaves much of the recording out, is marked down as in the evidence.
    scale = np.sqrt(evidence.share * min(len(rows) / CLIP, 1))
    spectral = scale * spectrum.spectral_measures(verified.audio_embedding[rows], verified.midi_embedding[columns])
    terms = np.array([*evidence, *structure_of(verified, evidence, place.hash_distance), *spectral, 1.0])
    return Reading(terms, verified.path.tempo, *verified.matched_frames())


def _fits_by_row(verified: Verification) -> np.ndarray:
    """The similarity along the path, and 0 where it is off."""
    fits = np.zeros(len(verified.audio_embedding))
    for passage, values in zip(verified.path.passages, verified.fits, strict=True):
        fits[passage.rows] = values
    return fits


def _fitting_stretch(verified: Verification, fits: np.ndarray, window: slice, tuning: StretchTuning) -> slice:
    """From the middle of the search's window, go on in either direction as far as that gains most."""
    gains = fits - (tuning.floor + tuning.share * fits[window].mean())
    forward = gains.copy()
    backward = gains.copy()
    middle = (window.start + min(window.stop, len(fits))) // 2
    for passage in verified.path.passages:
        forward[passage.start] -= tuning.jump
        backward[passage.rows[-1]] -= tuning.jump
    start = middle - np.argmax(np.cumsum(backward[middle::-1]))
    stop = middle + np.argmax(np.cumsum(forward[middle:])) + 1
    # Much less than a clip is too little to judge by.
    return around((start + stop + 1) // 2, max(int(stop - start), 3 * CLIP // 4), len(fits))


def _best_excerpt(fits: np.ndarray, song: slice, window: slice) -> slice:
    """The best half minute of the stretch that overlaps the search's window by half at least."""
    low = max(song.start, window.start - CLIP // 2)
    high = min(song.stop, window.stop + CLIP // 2)
    length = min(high - low, CLIP)
    start = low + int(np.argmax(np.convolve(fits[low:high], np.ones(length), "valid")))
    return slice(start, start + length)
