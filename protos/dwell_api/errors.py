"""The errors that reach users. Each message is one line that names the cause and the fix."""

from pathlib import Path


class DwellError(Exception):
    """The base of every error that is raised on purpose.

    Attributes:
        state: If it tells of a run that `dwellctl.run` could not finish, that run's state.
        run_file: And that run's file, which is kept.
    """

    state: str | None = None
    run_file: Path | None = None


class InputError(DwellError, ValueError):
    """A setting, file or request that can't be used as given."""


class UsageError(InputError):
    """A value that is wrong as typed, whatever the files and sensors are. Commands exit with 2."""


class ContractError(DwellError):
    """The other side sent something that the contract forbids."""
