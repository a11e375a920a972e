"""numba compilation, cached on disk wherever the disk allows.

numba compiles a kernel's callees and constants into it, but looks only at the kernel's own file for a change. So our
key also has all that the kernel names, and all that those name in turn.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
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
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)


def load_compiler() -> None:
    """Load what numba needs before its first kernel, so that processes which are forked later need not each do so."""
    cpu_target.target_context.refresh()


def waits_to_be_cached(compiled: Any) -> bool:
    """Say whether a kernel has somewhere to be cached, and no process has put it there as it is now."""
    kept = compiled._cache
    if not isinstance(kept, _KernelCache):
        return False
    wanted = kept._index_key((), cpu_target.target_context.codegen())[1:]
    return all(key[1:] != wanted for key in kept._cache_file._load_index())


def aligned_empty(size: int, dtype: type) -> np.ndarray:
    """Make an array for a kernel that starts on a cache line, so that no vector straddles two."""
    memory: np.ndarray = np.empty(size + 64, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:size]


def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    """Make such an array of zeros."""
    array = aligned_empty(size, dtype)
    array.fill(0)
    return array


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "no_cfunc_wrapper": True}  # nothing calls it from C, and a wrapper takes time to compile
    compiled: Any = njit(**options)(function)
    with suppress(RuntimeError):  # there is nowhere to write
        compiled._cache = _KernelCache(function)  # all that `cache=True` does
    return compiled


class _KernelCache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), self._digest

    @cached_property
    def _digest(self) -> str:
        """Worked out at the first call, for a kernel may name what its module defines further down."""
        package = self._py_func.__module__.partition(".")[0]
        facts = [np.__version__, _source_digest(__name__), *_facts(self._py_func, package, set())]
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def _facts(value: Any, package: str, seen: set[Any]) -> Iterator[str]:
    """Describe a value alike in every process: a constant by its content, and the package's code by its source."""
    if callable(value) and not isinstance(value, type):
        value = inspect.unwrap(value)  # a kernel or an intrinsic
    if isinstance(value, FunctionType | type | ModuleType):
        module = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
        yield f"{module}.{value.__name__}"
        if module.partition(".")[0] == package and value not in seen:
            seen.add(value)
            if not isinstance(value, ModuleType):  # of which only the named attributes count
                yield _source_digest(module)
            if isinstance(value, FunctionType):
                yield from _facts([value.__code__, value.__defaults__, _named_by(value, package)], package, seen)
    elif isinstance(value, CodeType):  # for the source may have been edited since it was imported
        yield from _facts([value.co_code, value.co_names, value.co_consts], package, seen)
    elif isinstance(value, tuple | list | set | frozenset):
        yield f"{type(value).__name__} of {len(value)}"
        for item in value if isinstance(value, tuple | list) else sorted(value, key=repr):
            yield from _facts(item, package, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


def _named_by(function: FunctionType, package: str) -> list[Any]:
    """The globals that a function may read, be they its module's own or attributes of the package's other modules."""
    codes = [function.__code__]
    for code in codes:
        codes.extend(inner for inner in code.co_consts if isinstance(inner, CodeType))
    names = sorted({name for code in codes for name in code.co_names})
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [one for one in found if isinstance(one, ModuleType) and one.__name__.partition(".")[0] == package]
    return found + [vars(module)[name] for module in modules for name in names if name in vars(module)]


@cache
def _source_digest(module_name: str) -> str:
    module: Any = sys.modules[module_name]
    return hashlib.sha256(module.__loader__.get_data(module.__file__)).hexdigest()  # the file may be in a zip
