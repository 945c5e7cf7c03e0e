"""The contract between a sensor and the controller."""

__all__: list[str] = []
