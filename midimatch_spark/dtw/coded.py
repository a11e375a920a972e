"""The DTW of `dtw.striped`, ten times as fast, for short windows whose hashes have been replaced by codes.

A *codebook* has some typical hashes, each as the share of like hashes that have each bit set. A *code* is one of those
words in one of its 12 keys. So a query's distances from every code fit one small table, and 32 cells cost one load.
Costs are counted in units of `UNIT` bits, so that a window's total fits a lane of 8 bits.
"""

from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.dtw.dots import PANEL, least_products, panels
from midimatch_spark.dtw.lanes import LANES, add, count_bits, load, moved_up, prefetch, splat_bytes, store
from midimatch_spark.dtw.striped import BITS, Best, above, best_row, cheapest, striped_rows
from midimatch_spark.jit import aligned_zeros, inlined_kernel, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

UNIT = 2.5  # a window of 25 hashes can then cost 25 bits for each, which is worse than chance
SHARES = 16  # a word's values are sixteenths. Whole numbers make the table exact, and so the same on every machine.
_HELD = 6  # stripes that stay in registers: a song of up to 4.7 minutes
_AHEAD = 8  # windows, whose codes are on their way from memory
_PER_UNIT, _FAR = int(SHARES * UNIT), 255


class Codebook:
    """`words` is words by `BITS`, each from 0 to `SHARES`. Code `12 * word + n` is that word `n` semitones up."""

    def __init__(self, words: np.ndarray) -> None:
        by_class = words.reshape(len(words), 12, -1)
        self.shares = np.stack([np.roll(by_class, up, axis=1) for up in range(12)], axis=1).reshape(-1, BITS)
        signs = np.pad(2 * self.shares.astype(int) > SHARES, ((0, 0), (0, 64 - BITS)))
        self._hashes = np.packbits(signs, axis=1, bitorder="little").view("<u8")[:, 0]
        # Against a hash's bits and then a 1, each row gives the mean distance in sixteenths of a bit.
        shares = self.shares.astype(np.int16)
        self._weights = np.column_stack([SHARES - 2 * shares, shares.sum(axis=1)]).astype(np.int16, order="C")

    def encode(self, hashes: np.ndarray) -> np.ndarray:
        """Give the nearest code to each hash."""
        return _nearest(hashes, self._hashes)

    def distances(self, hashes: np.ndarray) -> np.ndarray:
        """Give the Hamming distances of codes by hashes, each to the nearest `UNIT`."""
        distances = aligned_zeros(len(self._weights) * len(hashes), np.uint8).reshape(-1, len(hashes))
        bits = panels(np.column_stack([bits_of(hashes), np.ones(len(hashes), np.uint8)]))
        exact = np.empty((len(distances), PANEL), np.uint16)
        _measure(self._weights, np.arange(1, len(distances) + 1), bits, exact, distances)
        return distances


class Table(NamedTuple):
    """`distances` is codes by stripes by lanes, flattened. It and `penalty` are in units."""

    distances: np.ndarray
    stripes: int
    rows: int
    penalty: int


def bits_of(hashes: np.ndarray) -> np.ndarray:
    """Unpack hashes into an array of hashes by `BITS`, lowest first."""
    return np.unpackbits(hashes.astype("<u8")[:, None].view(np.uint8), axis=1, count=BITS, bitorder="little")


def tabulate(query: np.ndarray, codebook: Codebook, *, penalty: int, skip: int) -> Table:
    """Tabulate the distances of a query, which is a sequence of hashes. `penalty` and `skip` are in bits."""
    row = striped_rows(len(query), _HELD)
    by_code = codebook.distances(query.take(row, mode="clip"))
    by_code[:, row > len(query)] = _FAR
    by_code[:, (row == -1) | (row == len(query))] = round(max(skip - penalty, 0) / UNIT)
    return Table(by_code.ravel(), len(row) // LANES, len(query), round(penalty / UNIT))


def _example() -> tuple[np.ndarray, ...]:
    codebook = Codebook(arbitrary("words", 8 * BITS, SHARES + 1).reshape(8, BITS).astype(np.uint8))
    query, other = (arbitrary(name, 150, 1 << BITS).astype(np.uint64) for name in ("query", "other"))
    codes, starts = codebook.encode(np.concatenate([other, query[::2], query])), np.arange(0, 340, 17)
    table = tabulate(query, codebook, penalty=6, skip=20)
    return codes, *best(table, codes, starts, arbitrary("lengths", 20, 20) + 5, arbitrary("ups", 20, 12))


KNOWN_ANSWER = KnownAnswer("coded DTW", _example, "df8b66a34976bfbe")


@KNOWN_ANSWER.guard
def best(table: Table, codes: np.ndarray, starts: np.ndarray, lengths: np.ndarray, ups: np.ndarray) -> Best:
    """Match each window `codes[start : start + length]`, moved up by 0 to 11 semitones. Costs are in bits."""
    (found, rows), column = np.empty((2, len(starts)), np.int64), aligned_zeros(table.stripes * LANES, np.uint8)
    _scan(table.distances, table.penalty, codes, starts, lengths, ups, column, rows, found)
    return Best(UNIT * found, np.minimum(np.maximum(rows, 0), table.rows - 1))


@kernel
def _nearest(hashes: np.ndarray, words: np.ndarray) -> np.ndarray:
    """A code is kept as 16 times its word, plus its key, which spares the scan a division."""
    codes = np.empty(len(hashes), np.uint16)
    for n in range(len(hashes)):
        best = BITS << 16
        for code in range(len(words)):
            best = min(best, count_bits(hashes[n] ^ words[code]) << 16 | code)
        word, key = divmod(best & 0xFFFF, 12)
        codes[n] = word << 4 | key
    return codes


@kernel
def _measure(
    weights: np.ndarray, ends: np.ndarray, hashes: np.ndarray, exact: np.ndarray, distances: np.ndarray
) -> None:
    """`hashes` are `panels` of their bits."""
    for number in range(len(hashes)):
        least_products(weights, ends, hashes[number], np.int64(_PER_UNIT // 2), exact)
        for code in range(len(weights)):
            units = distances[code, number * PANEL : (number + 1) * PANEL]
            for n in range(len(units)):
                units[n] = np.uint32(exact[code, n]) // np.uint32(_PER_UNIT)


@kernel
def _scan(
    distances: np.ndarray,
    penalty: int,
    codes: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    ups: np.ndarray,
    column: np.ndarray,
    rows: np.ndarray,
    found: np.ndarray,
) -> None:
    step = splat_bytes(penalty)
    for window in range(len(starts)):
        later = min(window + _AHEAD, len(starts) - 1)
        prefetch(codes, starts[later])
        prefetch(codes, starts[later] + lengths[later] - 1)
        own = codes[starts[window] : starts[window] + lengths[window]]
        if len(column) == _HELD * LANES:
            _in_registers(distances, own, ups[window], step, column)
        else:
            _in_memory(distances, own, ups[window], step, column)
        found[window], rows[window] = best_row(column, np.int64(0), len(column))


@inlined_kernel
def _in_registers(distances: np.ndarray, codes: np.ndarray, up: int, step: Any, column: np.ndarray) -> None:
    """Leave the costs after a window's last code in a `column` of `_HELD` stripes."""
    a = b = c = d = e = f = splat_bytes(0)
    for n in range(len(codes)):
        line = _moved(codes[n], up) * _HELD * LANES
        one_up, two_up = moved_up(f), moved_up(e)
        f = add(load(distances, line + 5 * LANES), cheapest(f, e, d, step))
        e = add(load(distances, line + 4 * LANES), cheapest(e, d, c, step))
        d = add(load(distances, line + 3 * LANES), cheapest(d, c, b, step))
        c = add(load(distances, line + 2 * LANES), cheapest(c, b, a, step))
        b = add(load(distances, line + LANES), cheapest(b, a, one_up, step))
        a = add(load(distances, line), cheapest(a, one_up, two_up, step))
    stripes = a, b, c, d, e, f
    for n in range(_HELD):
        store(column, n * LANES, stripes[n])


@inlined_kernel
def _in_memory(distances: np.ndarray, codes: np.ndarray, up: int, step: Any, column: np.ndarray) -> None:
    """Do the same for a longer query."""
    for at in range(0, len(column), LANES):
        store(column, at, splat_bytes(0))
    for n in range(len(codes)):
        line = _moved(codes[n], up) * len(column)
        one_up, two_up = above(column, len(column))
        for at in range(0, len(column), LANES):
            same = load(column, at)
            store(column, at, add(load(distances, line + at), cheapest(same, one_up, two_up, step)))
            one_up, two_up = same, one_up


@inlined_kernel
def _moved(code: int, up: int) -> int:
    """The number of a kept code, so many semitones up."""
    key = (np.int64(code) & 15) + up
    return int(12 * (np.int64(code) >> 4) + (key - 12 if key >= 12 else key))
