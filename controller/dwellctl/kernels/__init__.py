"""Compiled loops behind the numerics. Private."""

__all__: list[str] = []
