"""Which parts of a MIDI file are audible in a recording, and how much of the recording they explain.

The recording's spectral peaks are regressed on each part's harmonics. A part that only doubles another has little
left to explain, so it may be missed, or be taken for audible when only the other plays.
"""

import numpy as np
from scipy.optimize import nnls

from midimatch_spark.features import cqt
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.jit import kernel
from midimatch_spark.media.midi import Midi
from midimatch_spark.reranking.judge import Verdict

HARMONICS = ((0, 1.0), (12, 0.8), (19, 0.65), (24, 0.5), (28, 0.4), (31, 0.3))
_AUDIBLE = 0.08  # correlation between a part and what the other parts leave unexplained
_OCTAVE_ODDS = (1, 0.7, 0.7)  # as written, an octave up, and an octave down
_FEWEST_NOTES = 4
_MOST_PARTS = 32


def described(verdict: Verdict, midi: Midi, levels: np.ndarray, midi_frames: np.ndarray) -> Verdict:
    """Add the parts and `explained` to a verdict. `levels` has a row for each of `midi_frames`."""
    edges = np.rint([midi.pitched["start_s"] / HASH_S, midi.pitched["end_s"] / HASH_S])
    # A row for each note: its first hash, its last hash, its pitch in the recording's key, and its part.
    notes = np.column_stack([*edges, midi.pitched["pitch"] + verdict.semitones, midi.pitched["part"]]).astype(np.int32)
    parts, fits, explained = _part_fits(levels, midi_frames, notes)
    names = describe_parts(midi)
    audible, silent = ([names[part] for part in parts[which].tolist()] for which in (fits >= _AUDIBLE, fits < _AUDIBLE))
    return verdict._replace(parts_heard=audible, parts_unheard=silent, explained=round(explained, 3))


def describe_parts(midi: Midi) -> dict[int, str]:
    """Name each part, such as "track 3 channel 4 program 34: Bass", with each number counted from 1."""
    parts, first = np.unique(midi.pitched["part"], return_index=True)
    names = midi.part_names()
    return {
        part: f"track {part // 16 + 1} channel {part % 16 + 1} program {program + 1}: {names[part]}".removesuffix(": ")
        for part, program in zip(parts.tolist(), midi.pitched["program"][first].tolist(), strict=True)
    }


def _part_fits(levels: np.ndarray, midi_frames: np.ndarray, notes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    notes = notes[(notes[:, 1] >= midi_frames.min()) & (notes[:, 0] <= midi_frames.max())]
    parts, counts = np.unique(notes[:, 3], return_counts=True)
    busiest = np.argsort(-counts, kind="stable")[:_MOST_PARTS]
    parts = np.sort(parts[busiest[counts[busiest] >= _FEWEST_NOTES]])
    target = _unit(_changing_peaks(levels))
    if not len(parts):
        return parts, np.zeros(0), 0.0
    templates = []
    for part in parts:
        # Transcribers often write a part an octave from where it sounds.
        peaks = _changing_peaks(_spectrum(notes[notes[:, 3] == part], midi_frames))
        octaves = [_unit(peaks[:, start : start + cqt.BINS - 2]) for start in (12, 0, 24)]
        templates.append(octaves[np.argmax(np.multiply([one @ target for one in octaves], _OCTAVE_ODDS))])
    basis = np.array(templates, np.float64)
    gram = basis @ basis.T
    overlap = basis @ target
    root = np.linalg.cholesky(gram + 0.15 * np.eye(len(parts)))  # the ridge shares credit between doubled parts
    weights = nnls(root.T, np.linalg.solve(root, overlap))[0]
    return parts, weights, float(np.clip(2 * weights @ overlap - weights @ gram @ weights, 0, 1))


def _spectrum(notes: np.ndarray, midi_frames: np.ndarray) -> np.ndarray:
    """The strongest harmonic in each of the CQT's bins, and in an octave more on either side."""
    low = int(midi_frames.min())
    spectrum = np.zeros((midi_frames.max() - low + 1, cqt.BINS + 24), np.float32)
    for interval, weight in reversed(HARMONICS):  # the stronger ones cover the weaker
        _draw(spectrum, notes, low, interval - (cqt.LOWEST - 12), weight)
    return spectrum[midi_frames - low]


@kernel
def _draw(spectrum: np.ndarray, notes: np.ndarray, first_frame: int, interval: int, weight: float) -> None:
    for n in range(len(notes)):
        column = min(max(notes[n, 2], 0), 127) + interval
        if 0 <= column < spectrum.shape[1]:
            for frame in range(max(notes[n, 0] - first_frame, 0), min(notes[n, 1] + 1 - first_frame, len(spectrum))):
                spectrum[frame, column] = weight


def _changing_peaks(levels: np.ndarray) -> np.ndarray:
    peaks = levels[:, 1:-1] - (levels[:, :-2] + levels[:, 2:]) / 2
    return peaks - peaks.mean(axis=0)


def _unit(peaks: np.ndarray) -> np.ndarray:
    return (flat := peaks.ravel()) / (np.linalg.norm(flat) + 1e-6)
