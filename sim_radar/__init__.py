"""Simulated sensors, generated scenes, the demo and the Monte Carlo studies."""

__all__: list[str] = []
