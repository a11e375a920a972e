"""The cascade's first step: in which keys might a window match a MIDI file?

A *signature* is the mean of some coarse hashes, bit by bit. It rotates with the key as they do, so products of
signatures compare a window with each section of a MIDI file in every key. Signatures are whole numbers, which makes
the products exact, and so the same in any tile.
"""

import numpy as np

from midimatch_spark.dtw.dots import MIDDLE, PANEL, greatest_products, least_products
from midimatch_spark.dtw.lanes import FULL, prefetch
from midimatch_spark.hashing.space import Windows
from midimatch_spark.jit import aligned_zeros, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

_SECTION = 40  # coarse hashes of a MIDI file: a song may change its key, or have a bridge in another
_HOP = 32
_LENGTH = 120  # of a signature, so that a product of two fits 16 bits
_AHEAD = 16  # windows, whose signatures are on their way from memory
_MARGIN = 0.08  # of correlation: a key further than this behind the best is not tried


def signatures(windows: Windows) -> np.ndarray:
    """Give each window's signature: windows by 48 bits, with what all pitch classes have in common taken off."""
    counts = np.zeros((len(windows.starts), 12, 4), np.int64)
    _count_bits(windows.hashes, windows.starts, windows.lengths, counts.reshape(-1, 48))
    return at_full_length((12 * counts - counts.sum(axis=1, keepdims=True)).reshape(len(counts), -1))


def at_full_length(sums: np.ndarray) -> np.ndarray:
    """Make a signature of each row of 48 whole numbers, such as the sum of several signatures."""
    lengths = np.sqrt(np.square(sums).sum(axis=-1, keepdims=True)) + 1e-9
    return np.rint(_LENGTH * sums / lengths).astype(np.int8)


def fit_in_best_key(sections: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Correlate all of a MIDI file with the `panels` of whole tracks' signatures, each in the key that fits best."""
    return greatest_products(at_full_length(sections.sum(axis=0)), tracks) / _LENGTH**2


def best_keys(sections: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Give that key, for some tracks' signatures."""
    return (tracks.astype(np.float32) @ at_full_length(sections.sum(axis=0)).astype(np.float32).T).argmax(axis=1)


def section_signatures(coarse: np.ndarray, semitones: np.ndarray) -> np.ndarray:
    """Give the signatures of a MIDI file's coarse hashes: sections by keys by 48 bits."""
    spare = max(len(coarse) - _SECTION, 0)
    starts = np.linspace(0, spare, -(-spare // _HOP) + 1).astype(np.int64)
    in_own_key = signatures(Windows(coarse, starts, np.minimum(len(coarse) - starts, _SECTION), starts))
    bits = np.arange(in_own_key.shape[1])
    return np.ascontiguousarray(in_own_key[:, (bits - semitones[:, None] * (len(bits) // 12)) % len(bits)], np.int16)


def _example() -> tuple[np.ndarray, ...]:
    sections = (arbitrary("sections", 3 * 12 * 48, 35) - 17).astype(np.int16).reshape(3, 12, 48)
    of_windows = (arbitrary("signatures", 70 * 48, 35) - 17).astype(np.int8).reshape(70, 48)
    return likely_keys(sections, of_windows, np.arange(70))


KNOWN_ANSWER = KnownAnswer("key", _example, "91a86f61249bf760")


@KNOWN_ANSWER.guard
def likely_keys(sections: np.ndarray, signatures: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the keys worth trying, as positions in `window`, which numbers some `signatures`, and keys' numbers.

    A window takes its best three keys, as far as they are near the first. Keys that tie are all taken, so that no key
    is favoured.
    """
    negated = -sections.swapaxes(0, 1).reshape(-1, 48)
    panel = aligned_zeros(48 * PANEL, np.int16).reshape(48, PANEL)
    chosen = np.empty((2, 12 * len(window) + 1), np.int64)
    misfits, least_three = np.empty((12, PANEL), np.uint16), np.empty((3, PANEL), np.uint16)
    ends = np.arange(1, 13) * len(sections)
    count = _likely_keys(negated, ends, signatures, window, panel, misfits, least_three, chosen)
    return chosen[0, :count], chosen[1, :count]


@kernel
def _likely_keys(
    negated: np.ndarray,
    ends: np.ndarray,
    signatures: np.ndarray,
    window: np.ndarray,
    panel: np.ndarray,
    misfits: np.ndarray,
    least_three: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """Fill in `chosen`, and say how far. A window's *misfit* in a key is the less, the better its best section fits."""
    count = np.uint64(0)
    lowest, second, third = least_three[0], least_three[1], least_three[2]
    for first in range(0, len(window), PANEL):
        width = min(len(window) - first, PANEL)
        for n in range(width):
            signature = signatures[window[first + n]]
            later = window[min(first + n + _AHEAD, len(window) - 1)]
            prefetch(signatures, 48 * later)
            prefetch(signatures, 48 * later + 47)
            for bit in range(48):
                panel[bit, n] = signature[bit]
        least_products(negated, ends, panel, np.int64(MIDDLE), misfits)
        for n in range(PANEL):
            lowest[n] = second[n] = third[n] = FULL
        for key in range(12):
            for n in range(PANEL):
                third[n] = min(third[n], max(second[n], misfits[key, n]))
                second[n] = min(second[n], max(lowest[n], misfits[key, n]))
                lowest[n] = min(lowest[n], misfits[key, n])
        for key in range(12):
            for n in range(width):
                chosen[0, count] = first + n
                chosen[1, count] = key
                count += np.uint64(misfits[key, n] <= min(third[n], lowest[n] + int(_MARGIN * _LENGTH**2)))
    return int(count)


@kernel
def _count_bits(hashes: np.ndarray, starts: np.ndarray, lengths: np.ndarray, counts: np.ndarray) -> None:
    for window in range(len(starts)):
        for n in range(starts[window], starts[window] + lengths[window]):
            for bit in range(48):
                counts[window, bit] += (np.int64(hashes[n]) >> bit) & 1
