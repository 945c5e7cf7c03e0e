from sim_radar.testing import (  # noqa: F401
    controller,
    simulator,
    start_controller,
    start_simulator,
)
