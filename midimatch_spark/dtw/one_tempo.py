"""Follow a recording through a score that is played at one tempo, give or take a frame now and then.

Rows of a similarity matrix are the recording's frames, and columns are the score's. At each row the path is on one
column, or is *off*, where the recording plays what the score lacks. No cell needs its neighbour in the same row, so
the compiler vectorises the rows.
"""

from typing import NamedTuple

import numpy as np

from midimatch_spark.jit import fast_kernel

OFF = -1
_MARGIN = 4  # columns on either side that no path can reach, so that no step needs a bounds check
_NEVER = np.float32(-1e9)


class PathCosts(NamedTuple):
    """In units of similarity."""

    bend: float  # for each frame by which the score falls behind the tempo, or runs ahead of it
    jump: float  # for leaving a column for a far one. Going off costs half of it, and so does coming back.
    off: float  # what a row *gains* when it is off, so that the path stays on only where it does better


class Path(NamedTuple):
    """`columns` has the score's frame for each row, or `OFF`."""

    total: float
    columns: np.ndarray


def best_totals(similarity: np.ndarray, tempi: np.ndarray, costs: PathCosts) -> np.ndarray:
    """Find the best path's total at each tempo. A tempo is columns for each row, from 0 to 2."""
    similarity, rates = np.ascontiguousarray(similarity, np.float32), np.array(costs, np.float32)
    totals, best = _room(2, similarity)
    return np.array([_forward(similarity, tempo, rates, totals, best) for tempo in tempi.tolist()], np.float32)


def steady_path(similarity: np.ndarray, tempo: float, costs: PathCosts) -> Path:
    """Find the best path at one tempo."""
    totals, best = _room(len(similarity) + 1, similarity)
    rates, columns = np.array(costs, np.float32), np.empty(len(similarity), np.int64)
    total = _forward(np.ascontiguousarray(similarity, np.float32), float(tempo), rates, totals, best)
    if len(columns):
        _backward(float(tempo), rates, totals, best, columns)
    return Path(float(total), columns)


def _room(rows: int, similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `totals` and the `best` of `_forward`."""
    totals = np.empty((rows, similarity.shape[1] + 2 * _MARGIN), np.float32)
    totals[:, :_MARGIN] = totals[:, -_MARGIN:] = _NEVER
    return totals, np.empty((2, len(similarity)), np.float32)


@fast_kernel
def _advance(row: int, tempo: float) -> int:
    """The columns by which a path at exactly this tempo moves on from the row before."""
    return int((row + 1) * tempo + 0.5) - int(row * tempo + 0.5)


@fast_kernel
def _forward(
    similarity: np.ndarray, tempo: float, costs: np.ndarray, totals: np.ndarray, best: np.ndarray
) -> np.float32:
    """Row `n + 1` of `totals`, which may wrap around, gets the best total that ends in each cell of row `n`.

    `best` gets each row's best total that is on a column, and then its best that is off.
    """
    bend, half_jump, width = costs[0], costs[1] / np.float32(2), similarity.shape[1]
    for column in range(width):
        totals[0, _MARGIN + column] = 0
    best_on, best_off = np.float32(0), np.float32(0)
    for row in range(len(similarity)):
        before = totals[row % len(totals), _MARGIN - _advance(row, tempo) - 1 :]
        now, gains = totals[(row + 1) % len(totals), _MARGIN:], similarity[row]
        best_off = max(best_off, best_on - half_jump)
        landing = best_off - half_jump if row else np.float32(0)
        for column in range(width):
            bent = max(before[column], before[column + 2]) - bend
            now[column] = gains[column] + max(max(before[column + 1], landing), bent)
        best_off += costs[2]
        best_on = largest(now[:width])
        best[0, row], best[1, row] = best_on, best_off
    return max(best_on, best_off)


@fast_kernel
def largest(values: np.ndarray) -> np.float32:
    """Give the maximum. The compiler vectorises that of integers, and floats from zero up sort as their bits do."""
    most = np.int32(-1)
    for n in range(len(values)):
        most = max(most, np.float32(values[n]).view(np.int32))
    return np.int32(most).view(np.float32) if most >= 0 else values[_first_largest(values)]


@fast_kernel
def _first_largest(values: np.ndarray) -> int:
    at = 0
    for n in range(len(values)):
        at = n if values[n] > values[at] else at
    return at


@fast_kernel
def _backward(tempo: float, costs: np.ndarray, totals: np.ndarray, by_row: np.ndarray, columns: np.ndarray) -> None:
    on, off = by_row[0], by_row[1]
    bend, half_jump = costs[0], costs[1] / np.float32(2)
    at = _first_largest(totals[-1]) if on[-1] >= off[-1] else OFF
    for row in range(len(off) - 1, -1, -1):
        columns[row] = OFF if at == OFF else at - _MARGIN
        if not row:
            break
        before, origin, best = totals[row], OFF, _NEVER
        leaving = on[row - 1] - half_jump
        if at != OFF:
            for slip in (0, -1, 1):
                if before[at - _advance(row, tempo) + slip] - bend * abs(slip) > best:
                    origin = at - _advance(row, tempo) + slip
                    best = before[origin] - bend * abs(slip)
        if at == OFF or max(off[row - 1], leaving) - half_jump > best:
            origin = _first_largest(before) if leaving > off[row - 1] else OFF
        at = origin
