"""The controller's way to a sensor. Private."""

__all__: list[str] = []
