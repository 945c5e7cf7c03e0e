"""From a radar's returns to its list of targets. Private."""

__all__: list[str] = []
