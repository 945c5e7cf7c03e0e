"""Fill numba's cache with every kernel, on all cores."""

import pkgutil
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import dwellctl.kernels


def load(name: str) -> None:
    import_module(f"dwellctl.kernels.{name}")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        list(
            pool.map(
                load, [found.name for found in pkgutil.iter_modules(dwellctl.kernels.__path__)]
            )
        )
