"""How kernels are compiled.

A kernel that states its argument types is compiled, or read from numba's cache, by `load` or else
at its first call. Whatever calls one between two stages must `load` it before the first.

A first run waits for this. What costs most is an array that is made, summed or assigned whole
inside a kernel, so plain loops over arrays that are handed in are worth their lines.
"""

import gc
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from hashlib import blake2s
from itertools import chain
from pathlib import Path
from subprocess import DEVNULL, Popen
from threading import RLock
from types import ModuleType
from typing import Any, TypeVar

import numba
from numba import types

from dwellctl.kernels.threads import thread_count

Function = TypeVar("Function", bound=Callable[..., Any])

INT, REAL, SINGLE = types.int64, types.float64, types.float32
_SOURCES_DIGEST = blake2s(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))),
    digest_size=4,
).hexdigest()
_COMPILING = RLock()
_FILL_CACHE = """import gc, pkgutil, sys
gc.disable()
[pkgutil.resolve_name(name).compiled for name in sys.argv[1:]]"""


def reads(dtype: str, dimensions: int = 2) -> Any:
    """The type of a C-ordered array that a kernel only reads."""
    return types.Array(getattr(types, dtype), dimensions, "C", readonly=True)


def writes(dtype: str, dimensions: int = 2) -> Any:
    """The type of a C-ordered array that a kernel writes."""
    return types.Array(getattr(types, dtype), dimensions, "C")


class Kernel:
    """A function with one signature, which Python and other kernels may call."""

    def __init__(self, function: Callable[..., Any], signature: Any, **options: Any) -> None:
        self.name, self._signature = f"{function.__module__}:{function.__name__}", signature
        self._function: Any = lazy_kernel(error_model="numpy", **options)(function)

    @cached_property
    def compiled(self) -> Any:
        """numba's own function."""
        with _COMPILING:  # The threads of `in_bands` may all make the first call.
            if not self._function.signatures:
                self._function.compile(self._signature)
                self._function.disable_compile()
        return self._function

    @property
    def wants_caching(self) -> bool:
        """Whether there is a cache, and it lacks this kernel."""
        function = self._function
        folder = None if function.signatures else function.stats.cache_path
        return bool(folder) and not any(Path(str(folder)).glob(f"*.{function.__qualname__}-*"))

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.compiled)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def load(*wanted: Kernel | ModuleType) -> None:
    """Make these kernels, and all those of these modules, ready to call.

    While this process compiles from the first, a second one fills the cache from the last.
    """
    found = (vars(each).values() if isinstance(each, ModuleType) else [each] for each in wanted)
    kernels = list(dict.fromkeys(each for each in chain(*found) if isinstance(each, Kernel)))
    names = [kernel.name for kernel in kernels if kernel.wants_caching]
    with ExitStack() as stack:
        if gc.isenabled():  # numba makes so many objects that collections take a fifth of its time.
            gc.disable()
            stack.callback(gc.enable)
        if len(names) > 2 and thread_count() > 1 and Path(sys.executable).stem.startswith("python"):
            command = [sys.executable, "-P", "-c", _FILL_CACHE, *reversed(names)]
            paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            with suppress(OSError):
                second = Popen(command, env=paths, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
                stack.callback(stack.enter_context(second).kill)
        for kernel in kernels:
            _ = kernel.compiled


def band_kernel(*arguments: Any, sums: bool = False) -> Callable[[Any], Kernel]:
    """Compile `kernel(start, stop, *arguments)`, which works on rows `start` to `stop`.

    With `sums`, the compiler may reorder additions, which lets it vectorise a sum along a row.
    """
    fastmath = {"contract", "reassoc", "nsz"} if sums else {"contract"}
    return lambda function: Kernel(function, types.void(INT, INT, *arguments), fastmath=fastmath)


def whole_kernel(result: Any, *arguments: Any, **options: Any) -> Callable[[Any], Kernel]:
    """Compile a kernel that runs on one thread, and returns a `result`."""
    return lambda function: Kernel(function, result(*arguments), **options)


def lazy_kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile a kernel for the types of each call. Its user makes one before the first pulse."""
    options.update(nogil=True, no_cfunc_wrapper=True)

    def wrap(function: Function) -> Function:
        # numba names its cache files after this, and by itself watches only the kernel's own file.
        function.__qualname__ += f"_{_SOURCES_DIGEST}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
        # No folder can be written, as in a read-only install with no home.
        return numba.njit(**options)(function)

    return wrap


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call."""
    options.update(no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"contract"})
    return numba.njit(error_model="numpy", **options)(function)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers. LLVM does that in half the time that numba takes."""
    return helper(function, forceinline=True)
