"""Holding moving targets from frame to frame. No I/O. Private."""

__all__: list[str] = []
