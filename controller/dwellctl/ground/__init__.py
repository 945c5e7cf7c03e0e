"""The background that a target must stand out from. Private."""

__all__: list[str] = []
