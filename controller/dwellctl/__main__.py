"""Run the command line as `python -m dwellctl`."""

from dwellctl.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
