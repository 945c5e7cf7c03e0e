"""A scan's noise and clutter. Private."""

__all__: list[str] = []
