"""Where an image's targets are, judged afresh from all the returns so far. Private."""

__all__: list[str] = []
