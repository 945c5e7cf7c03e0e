#!/usr/bin/env python3
"""The paper's tank experiment: the same as `sim-radar demo`, with the same options."""

import sys

from sim_radar.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]]))
