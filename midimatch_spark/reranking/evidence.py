"""Measures of how well a recording and a MIDI file go together along a coarse path.

A chord loop that both repeat eight times is one coincidence and not eight. So beside plain similarities there are
measures of what is *particular*: what is left when all that recurs has been evened out or taken away.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ssyrk, strmm
from scipy.linalg.lapack import spotrf, strtri

from midimatch_spark.dtw.one_tempo import largest
from midimatch_spark.features.cqt import dimensions, unit_rows
from midimatch_spark.hashing.frames import centred
from midimatch_spark.jit import fast_kernel
from midimatch_spark.reranking.coarse_path import CoarsePath

CLIP = 160  # hashes in a usual clip. Less than that fits more easily by chance, and is marked down.
NEAR_TEMPO = 0.04  # most transcriptions are within this share of the record's tempo
CLEAN = 0.38  # a clarity that few records of a band reach, and most of a piano do
_FLOOR = 0.3  # of the mean variance, added to every direction's, so that whitening does not raise up the noise
_APART = 8  # frames; nearer ones are alike because they are the same chord
_MOST_COMPARED = 640  # frames; more would cost time and tell no more


class Evidence(NamedTuple):
    """Fits are for each frame of the recording, so a stretch that does not match lowers them."""

    gain: float  # of the path, after what its bends and jumps cost
    similarity: float  # of the embeddings as they are
    correlation: float  # of the embeddings, less their means
    particular: float  # after whitening
    departures: float  # of each frame from its nearest twin elsewhere in the match
    share: float  # of the recording that is on the path
    jumps: float
    bends: float
    repeats: float  # the share of the path that goes over MIDI frames a second time
    midi_variety: float
    audio_variety: float
    tempo_gap: float
    same_tempo: float
    shortness: float
    clarity: float  # of the recording's spectral peaks. Anything fits a clean recording better than a noisy one.
    cleanness: float  # how far the clarity lies beyond that of a band's record
    thinness: float  # 1 for a lone melody, 0 for an arrangement
    # A lone melody explains little of a band and nearly all of a soloist, so these are measures times the thinness.
    thin_clarity: float
    thin_similarity: float
    thin_particular: float
    thin_variety: float  # by which the recording's exceeds the melody's
    thin_same_tempo: float


# 1 for a measure that can only speak for a pair, and -1 for one that can only speak against it. The rest may do either.
# Left free, a regression sets measures that are nearly the same against each other, and fails on music of a new kind.
_FOR = ("gain", "similarity", "correlation", "particular", "departures", "same_tempo")
_AGAINST = ("jumps", "bends", "repeats", "tempo_gap", "shortness")
DIRECTIONS = np.array([(name in _FOR) - (name in _AGAINST) for name in Evidence._fields])


def weigh(path: CoarsePath, recording: np.ndarray, midi: np.ndarray, voices: np.ndarray, clarity: float) -> Evidence:
    """Measure a path with at least one passage, on embeddings in one key. `voices` counts each MIDI frame's notes."""
    rows, columns = path.frames()
    audio_side = recording[rows]
    midi_side = midi[columns]
    share = len(rows) / len(recording)
    similarity = np.vdot(audio_side, midi_side) / len(rows)
    varieties = np.log([dimensions(side[:: len(side) // CLIP + 1]) for side in (midi_side, audio_side)])
    audio_side = centred(audio_side)
    midi_side = centred(midi_side)
    sounding = voices[columns][voices[columns] > 0]
    length = np.sqrt(min(len(sounding) / CLIP, 1))
    scale = length * np.sqrt(share)
    drift = np.concatenate([np.diff(passage.columns[::8]) - 8 * path.tempo for passage in path.passages])
    gap = abs(np.log(path.tempo))
    same_tempo = np.exp(-((gap / NEAR_TEMPO) ** 2))
    particular = scale * evened_correlation(audio_side, midi_side)
    thinness = float(np.clip(2.5 - sounding.mean(), 0, 1)) if len(sounding) else 1.0
    return Evidence(
        gain=length * path.gain / len(recording),
        similarity=similarity * share,
        correlation=scale * correlation(audio_side, midi_side),
        particular=particular,
        departures=scale * departures(audio_side, midi_side),
        share=share,
        jumps=np.log1p((len(path.passages) - 1) * CLIP / max(len(rows), CLIP)),
        bends=float(np.abs(drift).sum() / len(rows)),
        repeats=float(np.clip(1 - path.midi_frames_covered() / (path.tempo * len(rows)), 0, 1)),
        midi_variety=varieties[0],
        audio_variety=varieties[1],
        tempo_gap=gap,
        same_tempo=same_tempo,
        shortness=np.log(max(CLIP / max(len(sounding), 1), 1)),
        clarity=clarity,
        cleanness=max(clarity - CLEAN, 0),
        thinness=thinness,
        thin_clarity=thinness * clarity,
        thin_similarity=thinness * similarity * share,
        thin_particular=thinness * particular,
        thin_variety=thinness * (varieties[1] - varieties[0]),
        thin_same_tempo=thinness * same_tempo,
    )


def clarity_of(levels: np.ndarray) -> float:
    """Measure how far the peaks of some CQT levels stand out from the bins beside them."""
    spectra = unit_rows(levels)
    peaks = spectra[:, 1:-1] - (spectra[:, :-2] + spectra[:, 2:]) / 2
    return float(np.linalg.norm(peaks) / np.sqrt(len(peaks)))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Correlate two arrays whose means have been taken off."""
    return float(np.vdot(first, second) / (np.sqrt(np.vdot(first, first) * np.vdot(second, second)) + 1e-3))


def evened_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Correlate after whitening: a direction that many frames share counts no more than one that few do."""
    step = len(first) // _MOST_COMPARED + 1
    both = np.concatenate([first[::step], second[::step]], dtype=np.float32)
    moments = ssyrk(1, both.T, lower=True)  # BLAS reads columns, so a transpose is no copy
    moments.flat[:: len(moments) + 1] += _FLOOR * moments.trace() / len(moments) + 1e-3
    root = spotrf(moments, lower=True, overwrite_a=True)[0]
    whitened = strmm(1, strtri(root, lower=True, overwrite_c=True)[0], both.T, lower=True, overwrite_b=True).T
    return correlation(whitened[: len(both) // 2], whitened[len(both) // 2 :])


def departures(first: np.ndarray, second: np.ndarray) -> float:
    """Measure whether the music, where it comes round again, differs in the same way on both sides."""
    first = first[:_MOST_COMPARED]
    second = second[:_MOST_COMPARED]
    both = np.concatenate([first, second], axis=1, dtype=np.float32)
    twin = np.zeros(len(both), np.int32)
    _find_twins(ssyrk(1, both.T, trans=True).T, twin, np.full(len(both), -1e30, np.float32))
    return correlation(first - first[twin], second - second[twin])


@fast_kernel
def _find_twins(products: np.ndarray, twin: np.ndarray, best: np.ndarray) -> None:
    """For each frame, the likest that is not near it, or else the first. `products` is the lower half of all pairs'."""
    for later in range(_APART, len(products)):
        earlier = products[later, : later - _APART + 1]
        best[later] = largest(earlier)
        while earlier[twin[later]] < best[later]:
            twin[later] += 1
        for n in range(len(earlier)):
            is_better = earlier[n] > best[n]
            twin[n] = later if is_better else twin[n]
            best[n] = max(best[n], earlier[n])
