"""How far a radar's image may be from the truth. Private."""

__all__: list[str] = []
