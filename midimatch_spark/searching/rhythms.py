"""A file's *rhythm*: how far its hashes lie from later ones, which is least after a beat, a bar or a phrase.

No change of key alters it. Descriptors are made to ignore the tempo, and this adds that most transcriptions keep it.
Rhythms are whole numbers, which makes their products exact, and so the same in any tile.
"""

from functools import cache

import numpy as np

from midimatch_spark.dtw.dots import greatest_products, panels
from midimatch_spark.dtw.lanes import count_bits
from midimatch_spark.jit import kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

_LAGS = np.arange(2, 66)  # hashes: up to 12 s
_MEASURED = np.arange(1, 112)  # the lags from which those are taken, at any tempo
_TREND = 8  # lags. What changes more slowly than that is taken off.
_FEWEST = 20  # pairs of hashes at one lag
_TEMPI = np.r_[-0.29:-0.1:0.025, -0.09:0.1:0.015, 0.115:0.3:0.025]  # as logs of a factor. The middle one is 0.
_OTHER_TEMPO = np.minimum(2 * np.abs(_TEMPI), 0.3)  # what each takes off a correlation
_LENGTH = 120


def rhythm_of(hashes: np.ndarray) -> np.ndarray:
    """Give a recording's rhythm, as int8."""
    return _in_whole_numbers(_resampling()[len(_TEMPI) // 2] @ _distances(hashes)).astype(np.int8)


def laid_out(rhythms: np.ndarray) -> np.ndarray:
    """Make the `panels` of some recordings' rhythms. One more value lets a product pay for its tempo."""
    return panels(np.pad(rhythms, ((0, 0), (0, 1)), constant_values=_LENGTH))


def agreement(midi_hashes: np.ndarray, recordings: np.ndarray) -> np.ndarray:
    """Correlate a MIDI file's rhythm with those that are `laid_out`, each at the tempo that suits it best."""
    by_tempo = _in_whole_numbers(_resampling() @ _distances(midi_hashes))
    return greatest_products(np.column_stack([by_tempo, np.rint(-_LENGTH * _OTHER_TEMPO)]), recordings) / _LENGTH**2


@cache
def _resampling() -> np.ndarray:
    """Tempi by `_LAGS` by `_MEASURED`. It takes off the trend and the mean."""
    around = np.exp(-0.5 * np.square((_MEASURED[:, None] - _MEASURED) / _TREND))
    detrending = np.eye(len(_MEASURED)) - around / around.sum(axis=1, keepdims=True)
    between = np.maximum(1 - np.abs(np.exp(_TEMPI)[:, None, None] * _LAGS[:, None] - _MEASURED), 0)
    rows = between @ detrending
    return (rows - rows.mean(axis=1, keepdims=True)).astype(np.float32)


def _in_whole_numbers(rows: np.ndarray) -> np.ndarray:
    return np.rint(_LENGTH * rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + np.float32(1e-3)))


def _example() -> list[np.ndarray]:
    totals = np.empty(len(_MEASURED), np.int64)
    _add_up(arbitrary("hashes", 150, 1 << 48).astype(np.uint64), totals)
    return [totals]


KNOWN_ANSWER = KnownAnswer("rhythm", _example, "acedeb9119465ef5")


@KNOWN_ANSWER.guard
def _distances(hashes: np.ndarray) -> np.ndarray:
    """The mean at each lag, less that at the longest. Lags that a short file cannot show count as its longest."""
    totals = np.empty(min(max(len(hashes) - _FEWEST, 0), len(_MEASURED)), np.int64)
    _add_up(hashes.copy(), totals)  # a block's hashes are read-only, for which the kernel would be compiled again
    means = totals / (len(hashes) - _MEASURED[: len(totals)])
    distances = np.zeros(len(_MEASURED), np.float32)
    distances[: len(totals)] = means - means[-1:]
    return distances


@kernel
def _add_up(hashes: np.ndarray, totals: np.ndarray) -> None:
    for n in range(len(totals)):
        later, total = hashes[n + 1 :], 0
        for at in range(len(later)):
            total += count_bits(hashes[at] ^ later[at])
        totals[n] = total
