"""numba compilation, cached on disk wherever the disk allows."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit
from numba.core.registry import cpu_target


@cache
def cpu_has(feature: str) -> bool:
    """Say whether kernels are compiled for a CPU with a feature, which is named as LLVM does."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use.

    numba caches beside the source, or else in the user's cache folder. An executor may be able to write to neither.
    """
    return _compiled(function)


def fast_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as `kernel` does, for arithmetic that never meets a NaN or an infinity.

    That promise lets a maximum be vectorised.
    """
    return _compiled(function, fastmath={"nnan", "ninf", "nsz"})


def inlined_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small part of other kernels into each of them, so that its vectors stay in registers."""
    return _compiled(function, forceinline=True)


def load_compiler() -> None:
    """Load what numba needs before its first kernel, so that processes which are forked later need not each do so."""
    cpu_target.target_context.refresh()


def aligned_empty(size: int, dtype: type) -> np.ndarray:
    """Make an array for a kernel that starts on a cache line, so that no vector straddles two."""
    memory: np.ndarray = np.empty(size + 64, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:size]


def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    """Make such an array of zeros."""
    (array := aligned_empty(size, dtype)).fill(0)
    return array


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return njit(nogil=True, **options)(function)
