"""Settle the key of music that is the same when it is transposed: chromatic, whole-tone and diminished runs.

Such music fits a window in several keys, each a few notes earlier or later, and the search takes any of them. Only the
very pitches, followed through all of the recording, tell them apart: in a wrong key the highest or the lowest note is
missing, and so is the first or the last.
"""

import numpy as np

from midimatch_spark.dtw.one_tempo import PathCosts, steady_path
from midimatch_spark.features import cqt
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.reranking.coarse_path import passages_of
from midimatch_spark.reranking.coverage import HARMONICS
from midimatch_spark.reranking.readings import rows_to_verify
from midimatch_spark.reranking.verification import MidiSide, RecordingSide, Verification, around_place
from midimatch_spark.searching.index import Place

_TIE = 0.85  # of the best key's gain, on the embeddings
_COSTS = PathCosts(bend=0.05, jump=5.0, off=0.04)  # a note is a frame or two long, so the path must bend freely
_COVERED = 0.4  # what each frame of the MIDI file that is heard adds to a path's total
_WRITTEN_KEY = 0.3  # what another key must gain over it. A clip from the middle of a run fits all keys alike.
_QUIET = 0.3  # of the usual frame's peaks


def in_true_key(midi: MidiSide, recording: RecordingSide, place: Place) -> Place:
    """Give the place in whichever of its equivalent keys the recording follows best. Most music has only one."""
    if not midi.symmetries:
        return place
    rows = rows_to_verify(midi, len(recording.embedding), place)
    keys = sorted(((place.semitones + np.array([0, *midi.symmetries]) + 5) % 12 - 5).tolist(), key=abs)
    paths = {key: Verification(midi, recording, place._replace(semitones=key), rows).path for key in keys}
    best = max(keys, key=lambda key: paths[key].gain)
    tied = [key for key in keys if paths[key].gain > _TIE * paths[best].gain]
    if len(tied) < 2 or recording.frames is None:
        return place._replace(semitones=best)

    heard = _peaks(recording.frames.levels[rows])
    roll = _roll(midi.notes[~midi.notes["drum"]], len(midi.embedding))[around_place(midi, place)]
    tempo = float(np.median([paths[key].tempo for key in tied]))

    def fit(key: int) -> float:
        in_any_octave = max(_fit(heard, roll, key + octave, tempo) for octave in (0, -12, 12))
        return in_any_octave + _WRITTEN_KEY * (key == 0)

    return place._replace(semitones=max(tied, key=fit))


def _fit(heard: np.ndarray, roll: np.ndarray, semitones: int, tempo: float) -> float:
    """How well some frames of peaks follow a piano roll that is moved up by `semitones`."""
    lowest = semitones - cqt.LOWEST
    harmonics = sum(weight * np.eye(128, cqt.BINS, lowest + interval) for interval, weight in HARMONICS)
    path = steady_path(heard @ _peaks(roll @ harmonics).T, tempo, _COSTS)
    is_loud = np.linalg.norm(heard, axis=1) > 0.5
    sounding = [passage.columns[is_loud[passage.rows]] for passage in passages_of(path.columns)]
    return path.total + _COVERED * sum(int(np.ptp(columns)) for columns in sounding if len(columns))


def _peaks(levels: np.ndarray) -> np.ndarray:
    """How far each bin stands above its neighbours. A frame has a length near 1, unless it is quiet."""
    peaks = np.maximum(levels[:, 1:-1] - (levels[:, :-2] + levels[:, 2:]) / 2, 0)
    lengths = np.linalg.norm(peaks, axis=1, keepdims=True)
    return (peaks / (lengths + _QUIET * np.median(lengths) + 1e-9)).astype(np.float32)


def _roll(notes: np.ndarray, frames: int) -> np.ndarray:
    """Frames by pitches: the share of the frame for which the pitch is held."""
    changes = np.zeros((frames + 2, 128))
    for times_s, step in ((notes["start_s"], 1), (notes["end_s"], -1)):
        into, frame = np.modf((times_s / HASH_S).clip(0, frames))
        np.add.at(changes, (frame.astype(int), notes["pitch"]), step * (1 - into))
        np.add.at(changes, (frame.astype(int) + 1, notes["pitch"]), step * into)
    return np.cumsum(changes, axis=0)[:frames]
