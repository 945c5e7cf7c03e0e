"""The sim-radar command. Private."""

__all__: list[str] = []
