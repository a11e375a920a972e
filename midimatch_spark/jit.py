"""numba compilation, cached on disk wherever the disk allows."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use.

    numba caches beside the source, or else in the user's cache folder. An executor may be able to write to neither.
    """
    try:
        return njit(cache=True, nogil=True)(function)
    except RuntimeError:
        return njit(nogil=True)(function)
