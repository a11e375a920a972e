"""Warping paths through a full cost matrix."""

from typing import NamedTuple

import numpy as np

from midimatch_spark.jit import kernel


class WarpingPath(NamedTuple):
    """Indices along the path, and its total cost with the penalties."""

    rows: np.ndarray
    columns: np.ndarray
    cost: float


def warping_path(
    cost: np.ndarray, *, gully: float = 0.96, penalty: float | None = None, band: bool = False, anchored: bool = False
) -> WarpingPath:
    """Find the cheapest path that covers at least `gully` of the shorter sequence.

    It starts on the first row or column and ends on the last. `penalty` is added to each step that is not diagonal,
    and defaults to the median cost. With `band`, it keeps to the diagonals that are long enough for the gully.
    An `anchored` path starts in the first cell.
    """
    cost = np.ascontiguousarray(cost, np.float32)
    step = float(np.median(cost[:: len(cost) // 512 + 1])) if penalty is None else penalty
    return WarpingPath(*_cheapest_path(cost, gully, np.float32(step), band, anchored))


@kernel
def _cheapest_path(
    cost: np.ndarray, gully: float, penalty: float, band: bool, anchored: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    height, width = cost.shape
    reach = min(int(gully * min(height, width)), min(height, width) - 1)
    moves = np.zeros((height, width), np.uint8)
    above, row, last_column = cost[0].copy(), cost[0].copy(), np.empty(height, np.float32)
    for i in range(height):
        above, row = row, above
        row[:] = cost[i]
        if anchored and i:
            row[0] += above[0] + penalty
            moves[i, 0] = 1
        elif anchored:
            row[1:] += penalty
            row[:], moves[0] = np.cumsum(row), 2
        for j in range(1, width if i else 0):
            diagonal, up, left = above[j - 1], above[j] + penalty, row[j - 1] + penalty
            straight = min(diagonal, up)
            moves[i, j] = 2 if left < straight else 1 if up < diagonal else 0
            row[j] += min(straight, left)
        if band:
            row[: max(i - (height - reach), 0)] = np.inf
            row[i + width - reach + 1 :] = np.inf
        last_column[i] = row[-1]
    i, j = reach + int(np.argmin(last_column[reach:])), reach + int(np.argmin(row[reach:]))
    total = min(last_column[i], row[j])
    i, j = (i, width - 1) if last_column[i] < row[j] else (height - 1, j)

    rows, columns = np.empty(height + width, np.int64), np.empty(height + width, np.int64)
    n = height + width - 1
    rows[n], columns[n] = i, j
    while (i or j) if anchored else (i and j):
        move = moves[i, j]
        i, j, n = i - (move != 2), j - (move != 1), n - 1
        rows[n], columns[n] = i, j
    return rows[n:], columns[n:], float(total)
