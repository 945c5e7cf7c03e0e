"""The gRPC server, the sensor client and the Python client. Private."""

__all__: list[str] = []
