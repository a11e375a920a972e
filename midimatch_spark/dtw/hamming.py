"""Subsequence DTW on hashes, with one window of a recording in each SIMD lane.

A row of DTW cannot be vectorised, because each cell needs its left neighbour. Windows do not depend on each other,
so 32 of them advance together. Rows are the query's hashes and columns are the window's. A hash is a uint64.

A path starts on any row. It costs the Hamming distance of each cell, and `penalty` for each step that is not
diagonal. It may leave out the window's end, down to the share `gully`, and whatever of the window lies before the
query's first row or after its last. Each hash left out costs `skip`. Costs saturate at 65,535 and never wrap.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from midimatch_spark.dtw.lanes import (
    FULL,
    LANES,
    add,
    differing_bits,
    least,
    load,
    load_words,
    splat,
    splat_words,
    store,
    where_less,
)
from midimatch_spark.jit import aligned_zeros, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary


class Packed(NamedTuple):
    """Windows in lane order. Block `b` is columns `offsets[b]` to `offsets[b + 1]` of `words`."""

    words: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray
    order: np.ndarray
    bits: int


class Best(NamedTuple):
    """For each window: the lowest cost, the first query that has it, and the first row where such a path ends."""

    cost: np.ndarray
    query: np.ndarray
    end: np.ndarray


def rotate(hashes: np.ndarray, shift: np.ndarray | int, bits: int) -> np.ndarray:
    """Rotate each hash's low `bits` bits to the left."""
    left = (np.asarray(shift) % bits).astype(np.uint64)
    return ((hashes << left) | (hashes >> (np.uint64(bits) - left))) & np.uint64((1 << bits) - 1)


def pack(
    hashes: np.ndarray, starts: np.ndarray, lengths: np.ndarray, bits: int, shifts: np.ndarray | None = None
) -> Packed:
    """Lay out the windows `hashes[start : start + length]`, each rotated left by its shift."""
    order = np.argsort(-lengths, kind="stable")  # windows of like length share a block
    shifts = np.zeros(len(order), np.int64) if shifts is None else shifts % bits
    offsets = np.concatenate([[0], np.cumsum(lengths[order[::LANES]])]).astype(np.int64)
    words = aligned_zeros(int(offsets[-1]) * -(-bits // 16) * LANES, np.uint16)
    in_order = [array[order].astype(np.int64) for array in (starts, lengths, shifts)]
    _interleave(np.require(hashes, np.uint64, ["C", "W"]), *in_order, bits, offsets, words)
    return Packed(words, offsets, in_order[1], order, bits)


def scan(queries: np.ndarray, windows: Packed, *, penalty: int, skip: int, gully: float = 1.0) -> Best:
    """Match every window against the best of `queries` (queries by rows): usually one MIDI file in each key."""
    slack = windows.lengths - np.maximum(np.ceil(gully * windows.lengths).astype(np.int64), 1)
    return _run(queries, windows, slack, penalty, skip, 0)


def scan_within(queries: np.ndarray, windows: Packed, *, penalty: int) -> Best:
    """Match the other way round: the whole of a short query against any stretch of each window."""
    return _run(queries, windows, np.full_like(windows.lengths, -1), penalty, 0, FULL)


def _example(bits: int) -> list[np.ndarray]:
    query, other = (arbitrary(name, 62, 1 << min(bits, 63)).astype(np.uint64) for name in ("query", "other"))
    hashes, starts = np.concatenate([other, query, query[::2]]), np.arange(0, 120, 3)
    windows = pack(hashes, starts, arbitrary("lengths", 40, 30) + 5, bits, arbitrary("shifts", 40, 2))
    queries = np.stack([query, rotate(query, 1, bits)])
    return [*scan(queries, windows, penalty=3, skip=bits // 2, gully=0.8), *scan_within(queries, windows, penalty=3)]


# The kernel is compiled apart for hashes of 1, 2, 3 and 4 words of 16 bits.
KNOWN_ANSWERS = {
    words: KnownAnswer("Hamming DTW", partial(_example, 16 * words), answer)
    for words, answer in enumerate(("15e917554898fc05", "decc749cbd7cb1dc", "c5e64ac0f8abaaee", "bbff4dd8a816dd67"), 1)
}


def _run(queries: np.ndarray, windows: Packed, slack: np.ndarray, penalty: int, skip: int, late: int) -> Best:
    count = len(windows.order)
    found = np.empty((3, (len(windows.offsets) - 1) * LANES), np.uint16)
    if queries.shape[1] > 2 * FULL:
        raise ValueError(f"a query has at most {2 * FULL} hashes")
    scratch = aligned_zeros(3 * LANES * int(windows.lengths.max(initial=0)), np.uint16).reshape(3, -1)
    like = (0,) * -(-windows.bits // 16)
    KNOWN_ANSWERS[len(like)].check()
    queries = np.require(queries, np.uint64, ["C", "W"])
    _scan(queries, *windows[:3], slack, penalty, skip, late, like, scratch, found)
    result = np.empty((3, count), np.int32)
    result[:, windows.order] = found[:, :count]
    return Best(result[0], result[1] >> 1, result[2] + ((result[1] & 1) << 16))


@kernel
def _interleave(
    hashes: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    shifts: np.ndarray,
    bits: int,
    offsets: np.ndarray,
    words: np.ndarray,
) -> None:
    count = (bits + 15) // 16
    mask = np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(64 - bits)
    for window in range(len(starts)):
        left, right = np.uint64(shifts[window]), np.uint64((bits - shifts[window]) % 64)
        at = np.uint64(offsets[window // LANES] * count * LANES + window % LANES)
        for value in hashes[starts[window] : starts[window] + lengths[window]]:
            value = ((value << left) | (value >> right)) & mask
            for _ in range(count):
                words[at] = value
                value >>= np.uint64(16)
                at += np.uint64(LANES)


@kernel
def _cell(column: tuple, row: tuple, diagonal: object, up: object, left: object, penalty: object) -> object:
    return add(differing_bits(column, row), least(diagonal, add(least(up, left), penalty)))


@kernel
def _scan(
    queries: np.ndarray,
    words: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
    slack: np.ndarray,
    penalty: int,
    skip: int,
    late: int,
    like: tuple,
    scratch: np.ndarray,
    found: np.ndarray,
) -> None:
    """`late` is the cost of starting after the first row.

    `found` gets the costs, twice the query plus bit 16 of the row, and the row's low bits.
    """
    height = queries.shape[1]
    previous, in_gully, at_last_row = scratch[0], scratch[1], scratch[2]
    step, zero, far = splat(penalty), splat(0), splat(FULL)
    for block in range(len(offsets) - 1):
        first, width = offsets[block], offsets[block + 1] - offsets[block]
        # What it costs each lane to end at each column: on any row, and on the last.
        early = width - 1
        in_gully[: width * LANES] = FULL
        at_last_row[: width * LANES] = FULL
        for window in range(block * LANES, min((block + 1) * LANES, len(lengths))):
            early = min(early, lengths[window] - 1 - slack[window])
            for left_out in range(lengths[window]):
                at = (lengths[window] - 1 - left_out) * LANES + window % LANES
                at_last_row[at] = min(left_out * skip, FULL)
                if left_out <= slack[window]:
                    in_gully[at] = at_last_row[at]

        best, best_query, best_row = far, zero, zero
        for q in range(len(queries)):
            for j in range(width):
                store(previous, j * LANES, splat(min((j + 1) * skip, FULL)))
            for i in range(0, height - 3, 4):  # four rows stay in registers for each pass over the block
                m0, m1 = splat_words(queries[q, i], like), splat_words(queries[q, i + 1], like)
                m2, m3 = splat_words(queries[q, i + 2], like), splat_words(queries[q, i + 3], like)
                corner = splat(late if i else 0)
                r0 = r1 = r2 = r3 = splat(late)
                e0 = e1 = e2 = e3 = far
                for j in range(width):
                    column, above = load_words(words, first + j, like), load(previous, j * LANES)
                    n0 = _cell(column, m0, corner, above, r0, step)
                    n1 = _cell(column, m1, r0, n0, r1, step)
                    n2 = _cell(column, m2, r1, n1, r2, step)
                    n3 = _cell(column, m3, r2, n2, r3, step)
                    store(previous, j * LANES, n3)
                    corner, r0, r1, r2, r3 = above, n0, n1, n2, n3
                    if j >= early:
                        rest = load(in_gully, j * LANES)
                        e0, e1 = least(e0, add(n0, rest)), least(e1, add(n1, rest))
                        e2, e3 = least(e2, add(n2, rest)), least(e3, add(n3, rest))
                low, high = least(e0, e1), least(e2, e3)
                low_row, high_row = where_less(e1, e0, splat(1), zero), where_less(e3, e2, splat(3), splat(2))
                row, low = add(splat(i), where_less(high, low, high_row, low_row)), least(low, high)
                best_query = where_less(low, best, splat(2 * q + (i >> 16)), best_query)
                best_row, best = where_less(low, best, row, best_row), least(low, best)
            for i in range(height - height % 4, height + 1):  # the rows left over, then the ends on the last row
                low = far
                if i < height:
                    m0, corner, r0 = splat_words(queries[q, i], like), splat(late if i else 0), splat(late)
                    for j in range(width):
                        above = load(previous, j * LANES)
                        corner, r0 = above, _cell(load_words(words, first + j, like), m0, corner, above, r0, step)
                        store(previous, j * LANES, r0)
                        low = least(low, add(r0, load(in_gully, j * LANES)))
                else:
                    for j in range(width):
                        low = least(low, add(load(previous, j * LANES), load(at_last_row, j * LANES)))
                best_query = where_less(low, best, splat(2 * q + (min(i, height - 1) >> 16)), best_query)
                best_row, best = where_less(low, best, splat(min(i, height - 1)), best_row), least(low, best)
        store(found[0], block * LANES, best)
        store(found[1], block * LANES, best_query)
        store(found[2], block * LANES, best_row)
