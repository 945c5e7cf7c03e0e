"""Which cells a pulse lights, which axes wrap, and where a cell lies. Private."""

__all__: list[str] = []
