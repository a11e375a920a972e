"""Measures of whether a recording follows a MIDI file as a song, and not merely as a loop.

Two songs on one loop fit each other anywhere. A right pair fits best in one place, for long, and from start to end.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.features.cqt import pool
from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.grid import EMBEDDING
from midimatch_spark.jit import fast_kernel
from midimatch_spark.reranking.evidence import CLIP, Evidence
from midimatch_spark.reranking.verification import Verification

_FITTED = fitted("structure")
_PHRASE = 40  # frames: 7 s
_BAR = 16  # 3 s
_NEAR = 3  # frames from its own place at which a phrase is not yet in another
_OVER_CLASSES = np.tile(np.eye(EMBEDDING, dtype=np.float32), (12, 1))  # sums each channel of a frame


class Structure(NamedTuple):
    """The measures that are weighed beside the `Evidence`."""

    own_place: float  # by how much each phrase fits its place on the path better than the best other place
    sure_departures: float  # `Evidence.departures`. This and the one before count less in a short stretch.
    brevity: float  # the log of how much shorter than a song the path is
    longest: float  # the log of the longest passage, in clips
    in_step: float  # the share of the path that is as far through the recording as through the MIDI file
    covered: float  # the share of the MIDI file that the path goes through, or of as much as the recording could
    nearness: float  # of the hashes, whose windows the search has followed through the whole song
    unevenness: float  # by how much the worst third of the path fits less than all of it
    unpitched: float  # 0 while pitched notes sound for half of the path, and 1 if none do
    rhythm_alone: float  # how far the part of the similarity that no pitch class owns lies beyond the usual
    monotony: float  # how far an arrangement's variety lies under the usual. A few chords, strummed, fit many songs.
    other_tempo: float  # the log of the factor by which the MIDI file was played faster or slower, without its sign


# As `evidence.DIRECTIONS`.
DIRECTIONS = np.array(Structure(1, 1, -1, 1, 1, 1, 1, -1, -1, -1, -1, -1), int)


def structure_of(verified: Verification, evidence: Evidence, hash_distance: float) -> Structure:
    """Measure a path that has at least one passage."""
    passages = verified.path.passages
    similarity = verified.similarity
    rows, columns = verified.path.frames()
    margins = _margins(similarity, rows, columns)
    fits = np.concatenate(verified.fits)
    by_bar = np.sort(pool(fits[:, None], _BAR)[:, 0])
    # What all pitch classes of a frame have in common is rhythm and texture.
    audio_sums = (verified.audio_embedding @ _OVER_CLASSES)[rows]
    midi_sums = (verified.midi_embedding @ _OVER_CLASSES)[columns]
    sounding = np.mean(verified.midi.voices[verified.columns][columns] > 0)
    sureness = min(len(rows) / _FITTED.song, 1) ** 0.5
    coverable = min(similarity.shape[1], _FITTED.left_out * verified.path.tempo * similarity.shape[0])
    return Structure(
        own_place=sureness * float(margins.clip(-_FITTED.most_margin, _FITTED.most_margin).mean())
        if len(margins)
        else 0.0,
        sure_departures=sureness * evidence.departures,
        brevity=float(-2 * np.log(sureness)),
        longest=float(np.log(max(len(passage.columns) for passage in passages) / CLIP)),
        in_step=float(np.mean(np.abs(rows / similarity.shape[0] - columns / similarity.shape[1]) < _FITTED.in_step)),
        covered=min(verified.path.midi_frames_covered() / coverable, 1),
        nearness=min(max(-hash_distance, _FITTED.far), _FITTED.nearest) - _FITTED.far,
        unevenness=float(by_bar.mean() - by_bar[: len(by_bar) // 3 + 1].mean()),
        unpitched=float(max(1 - 2 * sounding, 0)),
        rhythm_alone=max(float(np.vdot(audio_sums, midi_sums)) / (12 * len(rows)) - _FITTED.usual_rhythm, 0),
        monotony=max(_FITTED.usual_variety - evidence.midi_variety, 0) * (1 - evidence.thinness),
        other_tempo=abs(float(np.log(verified.midi.factor))),
    )


def _margins(similarity: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each phrase of a path: its mean similarity, less the best that it has when slid along the MIDI file."""
    totals = np.zeros((len(rows) // _PHRASE, similarity.shape[1]), np.float32)
    _slide(similarity, rows, columns, totals)
    margins = np.empty(len(totals))
    for phrase, (of_phrase, own) in enumerate(zip(totals, columns[::_PHRASE].tolist(), strict=False)):
        in_place = of_phrase[max(own - 1, 0) : own + 2].max()
        of_phrase[max(own - _NEAR, 0) : own + _NEAR + 1] = 0
        margins[phrase] = float(in_place - of_phrase.max()) / _PHRASE
    return margins


@fast_kernel
def _slide(similarity: np.ndarray, rows: np.ndarray, columns: np.ndarray, totals: np.ndarray) -> None:
    """Add up each phrase's similarity from every column on."""
    for n in range(len(totals) * _PHRASE):
        beyond = columns[n] - columns[n - n % _PHRASE]
        if beyond >= 0:  # after a jump back, the rest of the phrase is left out
            ahead, of_phrase = similarity[rows[n], beyond:], totals[n // _PHRASE]
            for start in range(len(ahead)):
                of_phrase[start] += ahead[start]
