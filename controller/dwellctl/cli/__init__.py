"""The dwellctl command. Private."""

__all__: list[str] = []
