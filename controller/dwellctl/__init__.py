"""A controller that spends a radar's pulses where the targets are."""

__all__: list[str] = []
