"""Run the command line as `python -m sim_radar`."""

from sim_radar.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
