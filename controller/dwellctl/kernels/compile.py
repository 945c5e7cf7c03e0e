"""How kernels are compiled.

A kernel that states its argument types is compiled (or loaded from numba's cache) when its module
is imported, and so never between two stages.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba import types

Function = TypeVar("Function", bound=Callable[..., Any])

INT, REAL, SINGLE = types.int64, types.float64, types.float32


def reads(dtype: str, dimensions: int = 2) -> Any:
    """The type of a C-ordered array that a kernel only reads."""
    return types.Array(getattr(types, dtype), dimensions, "C", readonly=True)


def writes(dtype: str, dimensions: int = 2) -> Any:
    """The type of a C-ordered array that a kernel writes."""
    return types.Array(getattr(types, dtype), dimensions, "C")


def band_kernel(*arguments: Any, sums: bool = False) -> Callable[[Function], Function]:
    """Compile `kernel(start, stop, *arguments)`, which works on rows `start` to `stop`.

    With `sums`, the compiler may reorder additions, which lets it vectorise a sum along a row.
    """
    return numba.njit(
        types.void(INT, INT, *arguments),
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath={"contract", "reassoc", "nsz"} if sums else {"contract"},
    )


def whole_kernel(result: Any, *arguments: Any) -> Callable[[Function], Function]:
    """Compile a kernel that runs on one thread, and returns a `result`."""
    return numba.njit(result(*arguments), cache=True, nogil=True, error_model="numpy")


def lazy_kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile a kernel at its first call. A policy that uses one makes that call as it warms up."""
    return numba.njit(cache=True, nogil=True, **options)


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)
