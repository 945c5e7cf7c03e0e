"""Point targets, by CFAR. Private."""

__all__: list[str] = []
