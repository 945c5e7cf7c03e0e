"""The ground of an image, on which extended targets stand. Private."""

__all__: list[str] = []
