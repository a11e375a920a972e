"""Dot products of short rows of whole numbers, in lanes of 16 bits.

They are exact, so a product is the same whatever else is in its matrices, and on every machine. Lanes wrap around, so
a caller chooses a `start` that brings every result into the range from 0 to 65,535.
"""

import numpy as np

from midimatch_spark.dtw.lanes import FULL, LANES, least, load, plus_product, splat, store
from midimatch_spark.jit import aligned_zeros, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

PANEL = 4 * LANES  # columns that are multiplied together. A panel of them stays in the first cache.
MIDDLE = 1 << 15  # the `start` for products of either sign


def panels(columns: np.ndarray) -> np.ndarray:
    """Lay out columns by values as panels by values by `PANEL`. Columns of zeros fill up the last panel."""
    (whole, rest), values = divmod(len(columns), PANEL), columns.shape[1]
    laid_out = aligned_zeros((whole + bool(rest)) * values * PANEL, np.int16).reshape(-1, values, PANEL)
    laid_out[:whole] = columns[: whole * PANEL].reshape(whole, PANEL, values).swapaxes(1, 2)
    laid_out[whole:, :, :rest] = columns[whole * PANEL :].T
    return laid_out


@kernel
def least_products(rows: np.ndarray, ends: np.ndarray, panel: np.ndarray, start: int, out: np.ndarray) -> None:
    """For each group of `rows` and each column of a panel, find the least of `start` plus their product.

    A group stops at its place in `ends`. `rows` is int16, and `out` is uint16 and groups by `PANEL`.
    """
    for group in range(len(ends)):
        least_a = least_b = least_c = least_d = splat(FULL)
        for row in range(np.uint64(ends[group - 1] if group else 0), np.uint64(ends[group])):
            a = b = c = d = splat(start)
            for n in range(rows.shape[1]):
                value, at = splat(rows[row, n]), n * PANEL
                a, b = plus_product(a, value, load(panel, at)), plus_product(b, value, load(panel, at + LANES))
                c = plus_product(c, value, load(panel, at + 2 * LANES))
                d = plus_product(d, value, load(panel, at + 3 * LANES))
            least_a, least_b = least(least_a, a), least(least_b, b)
            least_c, least_d = least(least_c, c), least(least_d, d)
        for number, lanes in enumerate((least_a, least_b, least_c, least_d)):
            store(out, group * PANEL + number * LANES, lanes)


def _example() -> list[np.ndarray]:
    rows, columns = ((arbitrary(name, 70 * 9, 99) - 49).astype(np.int16).reshape(70, 9) for name in ("rows", "columns"))
    out = np.empty((3, PANEL), np.uint16)
    least_products(rows, np.array([1, 5, 70]), panels(np.vstack([columns, -columns]))[0], MIDDLE, out)
    return [out]


# `least_products` is called from other kernels, so whoever runs those checks this first.
KNOWN_ANSWER = KnownAnswer("dot product", _example, "ce7043da85b40e51")


@KNOWN_ANSWER.guard
def greatest_products(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Give each column of some `panels` its greatest product with any of the `rows`, as floats."""
    misfits = np.empty((len(columns), 1, PANEL), np.uint16)
    _in_every_panel(np.ascontiguousarray(-rows, np.int16), np.array([len(rows)]), columns, misfits)
    return MIDDLE - misfits.ravel().astype(np.float32)


@kernel
def _in_every_panel(negated: np.ndarray, ends: np.ndarray, columns: np.ndarray, misfits: np.ndarray) -> None:
    for panel in range(len(columns)):
        least_products(negated, ends, columns[panel], np.int64(MIDDLE), misfits[panel])
