"""Checks of a running sensor against the contract, for `dwellctl check-sensor`."""
