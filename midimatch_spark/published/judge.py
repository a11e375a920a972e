"""The published re-rank: DTW on beat-synchronous CQTs, accepted when its normalised cost is at most 0.78."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from midimatch_spark.dtw.dense import WarpingPath, warping_path
from midimatch_spark.features import beats
from midimatch_spark.media.arrays import unpack_arrays
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.published.hasher import BEATS_PER_HASH, beat_spectra, midi_spectra
from midimatch_spark.reranking.judge import Verdict
from midimatch_spark.searching.index import Place

HIGHEST_COST = 0.78  # the confidence is 1 less the cost
_MOST_BEATS = 8000  # of either side, around the place that the search found


class BeatAlignment(NamedTuple):
    """The path's rows are the MIDI file's beats, and its columns are the recording's."""

    cost: float
    path: WarpingPath


def align_beats(midi: np.ndarray, audio: np.ndarray) -> BeatAlignment:
    """Align two sequences of spectra of unit length, and give the path with its normalised cost."""
    distance = np.maximum(1 - midi @ audio.T, 0)
    path = warping_path(distance, gully=0.95, penalty=float(np.percentile(distance, 90)))
    around = distance[path.rows[0] : path.rows[-1] + 1, path.columns[0] : path.columns[-1] + 1].mean()
    return BeatAlignment(float((distance[path.rows, path.columns].mean() + 1e-9) / (around + 1e-9)), path)


class BeatJudge:
    """A `Judge` that synthesizes each MIDI file. Its search finds every candidate worth verifying."""

    finds_stretches = False

    def precheck(self, midi: object, recording: object, place: Place) -> float:
        return 1.0

    def unverified(self, place: Place) -> Verdict:
        raise ValueError("this judge verifies every candidate")

    def read_midi(self, midi: Midi | bytes, soundfont: str, embedding: bytes = b"") -> tuple[np.ndarray, np.ndarray]:
        return midi_spectra(read_midi(midi) if isinstance(midi, bytes) else midi, soundfont)

    def read_recording(self, features: bytes, embedding: bytes = b"") -> list[np.ndarray]:
        return [array.astype(np.float32) for array in unpack_arrays(features)]

    def verdict(self, midi: tuple[np.ndarray, np.ndarray], recording: list[np.ndarray], place: Place) -> Verdict:
        spectra, midi_s = (values[_around(BEATS_PER_HASH * place.midi_end)] for values in midi)
        bpm = beats.bpm_of(midi[1])
        magnitudes, envelope = recording
        audio_s = beats.fast_audio_beats(envelope, float(bpm))
        near = _around(len(audio_s) * place.audio_start // place.audio_count)
        cost, path = align_beats(spectra, beat_spectra(magnitudes, audio_s)[near])
        confidence = round(min(max(1 - cost, 0), 1), 6)
        spans = np.round([*midi_s[path.rows[[0, -1]]], *audio_s[near][path.columns[[0, -1]]]], 2).tolist()
        return Verdict(confidence, float(logit(np.clip(confidence, 1e-6, 1 - 1e-6))), 0, *spans)


def _around(beat: int) -> slice:
    start = max(beat - _MOST_BEATS // 2, 0)
    return slice(start, start + _MOST_BEATS)
