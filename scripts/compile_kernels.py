"""Fill numba's cache with every kernel that states its types."""

import pkgutil
from importlib import import_module

from dwellctl import kernels
from dwellctl.kernels.compile import load

names = [found.name for found in pkgutil.iter_modules(kernels.__path__)]
load(*(import_module(f"dwellctl.kernels.{name}") for name in names))
