"""The reader for scenes, templates, masks and prior maps, and the writers. Private."""

__all__: list[str] = []
