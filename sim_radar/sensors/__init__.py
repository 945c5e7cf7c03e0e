"""Simulated and recorded sensors. Each can be served, or called in the same process."""
