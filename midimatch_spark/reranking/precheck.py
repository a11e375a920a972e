"""A precheck of a pair, for a tenth of what verifying it costs: could it come first, or be accepted?

It traces a path through pooled frames and takes a few of the judge's measures along it: for the search's window, and
for all of a long recording. A regression puts them on one scale, which is the share of near wrong pairs that do worse.
"""

import math
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw.one_tempo import OFF, PathCosts, best_totals, steady_path
from midimatch_spark.hashing.frames import centred, in_key
from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking import coarse_path
from midimatch_spark.reranking.evidence import CLIP, NEAR_TEMPO, correlation, departures, evened_correlation
from midimatch_spark.reranking.readings import rows_to_verify
from midimatch_spark.reranking.verification import MidiSide, RecordingSide, near_the_place
from midimatch_spark.searching.index import Place

_OF_A_PATH = ("gain", "jumps", "particular", "correlation", "departures")
WINDOW_TERMS = ("constant", "hash_distance", "tempo_gap", "same_tempo", *_OF_A_PATH)
TERMS = (*WINDOW_TERMS, *(f"whole_{name}" for name in _OF_A_PATH))
SHARES = np.linspace(0, 1, 41)
_IN_A_WINDOW = 2  # frames that are pooled
_IN_A_WHOLE = 4
_FEWEST = 40  # frames on either side. With fewer there is too little to pool, and little to save.
_ALBUM = 2250  # frames: 7 minutes. The song may be too small a part of a longer recording to show.
_PLACES = 5  # a window alone speaks for a long recording if it does this many times better than a clip must


class Precheck(NamedTuple):
    """`coefficients` is for the window alone and for the whole, by `TERMS`. `knots` has either's score at `SHARES`."""

    coefficients: np.ndarray
    knots: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Precheck | None":
        """Read it from a hasher's file. One that was calibrated on few pairs has none."""
        arrays = weights.under("glance.")
        return cls(arrays["coefficients"], arrays["knots"]) if arrays else None

    def save_in(self, weights: Weights) -> None:
        """Add it to a hasher's file."""
        weights.arrays.update({f"glance.{name}": array for name, array in self._asdict().items()})

    def share_beaten(self, terms: np.ndarray | None) -> float:
        """Weigh what `precheck_terms` gave. A pair that it could not measure gets the benefit of the doubt."""
        if terms is None:
            return 1.0
        scores = self.coefficients[:, : len(terms)] @ terms
        window, whole = (float(np.interp(at, knots, SHARES)) for at, knots in zip(scores, self.knots, strict=True))
        return window if len(terms) == len(WINDOW_TERMS) else max(whole, 1 - _PLACES * (1 - window))


def precheck_terms(midi: MidiSide, recording: RecordingSide, place: Place) -> np.ndarray | None:
    """Measure `TERMS`, or `WINDOW_TERMS` of a clip. Gives None if a precheck would tell too little."""
    frames = len(recording.embedding)
    midi_frames = len(midi.embedding)
    if min(place.audio_length, midi_frames) < _FEWEST or frames > max(_ALBUM, 2 * midi_frames):
        return None
    rows = rows_to_verify(midi, frames, place)
    whole, mean = recording.pooled(rows.start, rows.stop, _IN_A_WHOLE)
    window, _ = recording.pooled(place.audio_start, place.audio_start + place.audio_length, _IN_A_WINDOW)
    window = in_key(window - mean, -place.semitones)
    near = midi.pooled(_IN_A_WINDOW)[near_the_place(place.midi_end // _IN_A_WINDOW, len(window))]
    totals = best_totals(window @ near.T, coarse_path.TEMPI, _costs(_IN_A_WINDOW))
    measures, tempo = _along_a_path(window, near, coarse_path.TEMPI[np.argmax(totals)], _IN_A_WINDOW)
    gap = abs(np.log(tempo))
    terms = [1.0, place.hash_distance, gap, np.exp(-((gap / NEAR_TEMPO) ** 2)), *measures]
    if frames > CLIP_WINDOWS * CLIP:
        terms += _along_a_path(in_key(whole - mean, -place.semitones), midi.pooled(_IN_A_WHOLE), tempo, _IN_A_WHOLE)[0]
    return np.array(terms)


def _costs(pooling: int) -> PathCosts:
    return coarse_path.COSTS._replace(jump=coarse_path.COSTS.jump / pooling)


def _along_a_path(
    audio_side: np.ndarray, midi_side: np.ndarray, tempo: float, pooling: int
) -> tuple[list[float], float]:
    """The measures `_OF_A_PATH`, and the tempo that it has."""
    total, columns = steady_path(audio_side @ midi_side.T, tempo, _costs(pooling))
    passages = coarse_path.passages_of(columns)
    on = columns != OFF
    gain = total / len(audio_side)
    if not passages:
        return [gain, 0.0, 0.0, 0.0, 0.0], tempo
    jumps = np.log1p((len(passages) - 1) * CLIP / (pooling * len(audio_side)))
    scale = math.sqrt(np.count_nonzero(on) / len(on))
    sides = centred(audio_side[on]), centred(midi_side.take(columns[on], axis=0))
    fits = [scale * measure(*sides) for measure in (evened_correlation, correlation, departures)]
    return [gain, jumps, *fits], coarse_path.measured_tempo(passages, tempo)
