"""Subsequence DTW on 48-bit hashes, with 32 of the query's rows in the SIMD lanes.

One query meets very many windows, so its Hamming distances are tabulated once: for each group of six bits, and each
value of it, a byte for every row. A window's hash then costs eight loads for 32 cells, and no bits are counted.
Only a CPU that counts bits in its vectors is quicker without the table. The results are the same.

Each hash of a window goes with one row. The next goes with the next row, or for `penalty` with the same row or the
next but one. So no cell needs another of its own column. Rows are *striped*, as in Farrar's Smith-Waterman
(Bioinformatics, 2007): lane `n` holds the `n`th 32nd of the query, which puts each row's predecessor in the same lane
of the vector before.

A path starts and ends on any row. Before the query's first row and after its last, each hash costs `skip`.
"""

from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.dtw.lanes import (
    COUNTS_BITS,
    FULL,
    GROUP_BITS,
    GROUPS,
    LANES,
    ROW_WORDS,
    add,
    distances_to,
    first_lane,
    least,
    load,
    lowest,
    moved_up,
    prefetch,
    splat,
    store,
)
from midimatch_spark.jit import aligned_empty, aligned_zeros, cpu_has, inlined_kernel, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

BITS = 48
_FAR = 255  # the distance of a row that only fills up the lanes
_FETCHED = 32  # hashes of a later window, eight in a cache line. The CPU finds the rest of a long one by itself.
_VALUES = 1 << GROUP_BITS


class Table(NamedTuple):
    """`rows` is the query's length. `distances` is flat.

    If it is bytes, it is groups by values by pairs of stripes by lanes, with half a byte for either stripe, since
    look-ups wait for the cache. Then comes a byte for each row, which is its distance if it is outside the query.
    Or else it is stripes by `ROW_WORDS` by lanes.
    """

    distances: np.ndarray
    stripes: int
    rows: int
    penalty: int


class Best(NamedTuple):
    """Each window's lowest cost, and the query's first row on which a path of that cost ends."""

    cost: np.ndarray
    end: np.ndarray


def striped_rows(length: int, fewest_stripes: int = 2) -> np.ndarray:
    """Give the row at each position of a column. Row -1 is the one before the query, and row `length` the one after."""
    stripes = max(2 * -(-(length + 2) // (2 * LANES)), fewest_stripes)
    return np.arange(stripes * LANES).reshape(LANES, stripes).T.ravel() - 1


def tabulate(query: np.ndarray, *, penalty: int, skip: int, counted: bool | None = None) -> Table:
    """Prepare a query, which is a sequence of hashes. Unless bits are `counted`, that takes 256 bytes for each hash."""
    row = striped_rows(len(query))
    counted = cpu_has(COUNTS_BITS) if counted is None else counted
    if not counted:  # a stripe's lower lanes come from its even bytes
        row = row.reshape(-1, 2, LANES // 2).swapaxes(1, 2).ravel()
    outside = np.flatnonzero((row < 0) | (row >= len(query)))
    fixed = np.where(row[outside] > len(query), _FAR, max(skip - penalty, 0))
    lay_out = _words if counted else _distances_by_group
    return Table(lay_out(query.take(row, mode="clip"), outside, fixed).ravel(), len(row) // LANES, len(query), penalty)


def _distances_by_group(hashes: np.ndarray, outside: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The rows `outside` the query have `fixed` distances."""
    shifts = GROUP_BITS * np.arange(GROUPS, dtype=np.uint64)[:, None]
    groups = ((hashes >> shifts).astype(np.uint8) & (_VALUES - 1)).reshape(GROUPS, -1, 2, LANES)
    counts = np.ones(groups.shape[1:], np.uint8)
    counts.flat[outside] = 0
    # What each bit adds to the distances of the value 0, and what setting it in the value then changes.
    bits = groups >> np.arange(GROUP_BITS, dtype=np.uint8).reshape(-1, 1, 1, 1, 1) & 1
    adds, changes = (one[..., 0, :] + 16 * one[..., 1, :] for one in (bits * counts, (1 - 2 * bits) * counts))
    distances = aligned_empty((GROUPS * _VALUES + 2) * len(hashes) // 2, np.uint8)
    by_value = distances[: -len(hashes)].reshape(GROUPS, _VALUES, -1)
    by_value[:, 0] = adds.sum(axis=0, dtype=np.uint8).reshape(GROUPS, -1)
    for bit, change in enumerate(changes):
        np.add(by_value[:, : 1 << bit], change.reshape(GROUPS, 1, -1), out=by_value[:, 1 << bit : 2 << bit])
    distances[-len(hashes) :] = 0
    distances[-len(hashes) :][outside] = fixed
    return distances


def _words(hashes: np.ndarray, outside: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    words = np.empty((len(hashes), ROW_WORDS), np.uint16)
    words[:, :3], words[:, 3:] = hashes.astype("<u8").view("<u2").reshape(-1, 4)[:, :3], (0, FULL)
    words[outside, 3:] = fixed[:, None]
    striped = aligned_zeros(words.size, np.uint16).reshape(-1, ROW_WORDS, LANES)
    striped[:] = words.reshape(-1, LANES, ROW_WORDS).swapaxes(1, 2)
    return striped


def _example() -> Best:
    query, other = (arbitrary(name, 150, 1 << BITS).astype(np.uint64) for name in ("query", "other"))
    hashes, starts = np.concatenate([other, query[::2], query]), np.arange(0, 340, 17)
    table = tabulate(query, penalty=6, skip=20)
    return best(table, hashes, starts, arbitrary("lengths", 20, 30) + 5, 4 * arbitrary("shifts", 20, 2))


KNOWN_ANSWER = KnownAnswer("striped DTW", _example, "14117bd2152d7187")


@KNOWN_ANSWER.guard
def best(table: Table, hashes: np.ndarray, starts: np.ndarray, lengths: np.ndarray, shifts: np.ndarray) -> Best:
    """Match each window `hashes[start : start + length]`, rotated left by its shift of 0 to 47 bits, to the query."""
    (found, rows), columns = np.empty((2, len(starts)), np.int64), aligned_zeros(2 * table.stripes * LANES, np.uint16)
    _scan(table.distances, table.penalty, hashes, starts, lengths, shifts, columns, found, rows)
    return Best(found, np.minimum(np.maximum(rows, 0), table.rows - 1))


@inlined_kernel
def best_row(columns: np.ndarray, own: int, width: int) -> tuple[int, int]:
    """Give the lowest cost in the column that starts at `own`, and the first row that has it."""
    by_lane = load(columns, own)
    for at in range(own + LANES, own + width, LANES):
        by_lane = least(by_lane, load(columns, at))
    cost = lowest(by_lane)
    lane, stripe = first_lane(by_lane, cost), 0
    while columns[np.uint64(own + stripe * LANES + lane)] != cost:
        stripe += 1
    return cost, lane * (width // LANES) + stripe - 1


@kernel
def _scan(
    distances: np.ndarray,
    penalty: int,
    hashes: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    shifts: np.ndarray,
    columns: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
) -> None:
    """`columns` has room for two. Where a window overlaps the next in one key, they share the look-ups."""
    width, step, taken = len(columns) // 2, splat(penalty), 0  # hashes that this window took beside the one before
    for at in range(0, width, LANES):
        store(columns, at, splat(0))
    for window in range(len(starts)):
        own, next_one = window % 2 * width, (window + 1) % 2 * width
        left, right = np.uint64(shifts[window]), np.uint64(BITS - shifts[window])
        first, stop = starts[window] + taken, starts[window] + lengths[window]
        shared_from, following = stop, min(window + 1, len(starts) - 1)
        for n in range(0, _FETCHED, 8):
            prefetch(hashes, starts[min(window + 2, len(starts) - 1)] + n)
        in_one_key = following > window and shifts[following] == shifts[window]
        if in_one_key and first <= starts[following] < stop <= starts[following] + lengths[following]:
            shared_from = starts[following]
        for at in range(0, width, LANES):
            store(columns, next_one + at, splat(0))
        for n in range(first, shared_from):
            _advance(distances, (hashes[n] << left) | (hashes[n] >> right), step, columns, own)
        for n in range(shared_from, stop):
            _advance_both(distances, (hashes[n] << left) | (hashes[n] >> right), step, columns)
        taken = stop - shared_from
        found[window], rows[window] = best_row(columns, own, width)


@inlined_kernel
def _advance(distances: np.ndarray, value: int, step: Any, columns: np.ndarray, own: int) -> None:
    """Take one more hash into the column that starts at `own`."""
    width = len(columns) // 2
    ups = above(columns, own + width)
    for at in range(0, width, 2 * LANES):
        ups = _two_stripes(distances_to(distances, value, width, at), ups, step, columns, own + at)


@inlined_kernel
def _advance_both(distances: np.ndarray, value: int, step: Any, columns: np.ndarray) -> None:
    """Take one more hash into both columns."""
    width = len(columns) // 2
    ups, other_ups = above(columns, width), above(columns, 2 * width)
    for at in range(0, width, 2 * LANES):
        found = distances_to(distances, value, width, at)
        ups = _two_stripes(found, ups, step, columns, at)
        other_ups = _two_stripes(found, other_ups, step, columns, width + at)


@inlined_kernel
def _two_stripes(distances: Any, ups: Any, step: Any, columns: np.ndarray, at: int) -> tuple[Any, Any]:
    """Advance two stripes, given the costs one and two rows above the first. Gives those for the next."""
    first, second = load(columns, at), load(columns, at + LANES)
    store(columns, at, add(distances[0], cheapest(first, ups[0], ups[1], step)))
    store(columns, at + LANES, add(distances[1], cheapest(second, first, ups[0], step)))
    return second, first


@inlined_kernel
def above(columns: np.ndarray, end: int) -> tuple[Any, Any]:
    """Give the costs one and two rows above the first stripe of a column, which are in its last two stripes."""
    return moved_up(load(columns, end - LANES)), moved_up(load(columns, end - 2 * LANES))


@inlined_kernel
def cheapest(same: Any, one_up: Any, two_up: Any, step: Any) -> Any:
    """Give the cost of the cheapest way into some cells, from those of the column before."""
    return least(one_up, add(least(same, two_up), step))
