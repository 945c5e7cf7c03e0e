"""A parser whose complaints are one line, and whose flags can also come from a TOML file."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NoReturn

from dwell_api.errors import InputError, UsageError
from dwellctl.cli.config import plain_keys, read_toml, unknown_key

_CONFIG = "--config"
#: The metavars of flags that name a file, besides those whose type is `Path`.
_PATH_METAVAR = re.compile(r"F|FILE|DIR|\w+\.[a-z]+")
_KINDS: dict[object, str] = {
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
}


class Parser(argparse.ArgumentParser):
    """Takes choices in any case, and raises `UsageError` for a mistake."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # As from Python 3.14, a southern site such as -33.9,151.2 is a value, and no flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")

    def add_config(self) -> None:
        """Add --config. Call it last, since each switch so far gets a --no- form that undoes it."""
        self._keys = {
            flag.removeprefix("--"): action
            for action in self._actions
            for flag in action.option_strings
            if flag.startswith("--") and action.dest != "help"
        }
        for key, action in self._keys.items():
            if _is_switch(action):
                self.add_argument(
                    f"--no-{key}",
                    dest=action.dest,
                    action="store_const",
                    const=action.default,
                    default=argparse.SUPPRESS,
                    help=argparse.SUPPRESS,
                )
        self.add_argument(
            _CONFIG,
            type=Path,
            metavar="FILE.toml",
            help="take flags from this file, as lines such as 'seed = 4', with paths relative to "
            "it. A flag given here overrides the file, and --no-NAME turns off its switch NAME",
        )

    def words_from_config(self, words: Sequence[str]) -> list[str]:
        """The flags in the file that `words` name with --config, but for those they override."""
        named = [word.partition("=")[0] for word in words]
        if _CONFIG not in named or {"-h", "--help"} & set(words):
            return []
        finder = Parser(prog=self.prog, add_help=False, allow_abbrev=False)
        finder.add_argument(_CONFIG, type=Path, action="append")
        path, *more = finder.parse_known_args(words)[0].config
        if more:
            self.error(f"{_CONFIG} is given more than once: put the settings in one file")
        given = {action.dest for action in self._actions if {*action.option_strings} & {*named}}
        for group in self._mutually_exclusive_groups:
            rivals = {action.dest for action in group._group_actions}
            given |= rivals if rivals & given else set()
        try:
            table = read_toml(path)
        except InputError as error:
            raise UsageError(str(error)) from None
        flags: list[str] = []
        try:
            for key, value in plain_keys(table).items():
                action = self._action_of(key.replace("_", "-"), value)
                flags += [] if action.dest in given else _words(action, value, path)
        except InputError as error:
            raise UsageError(f"{path}: {error}") from None
        return flags

    def _action_of(self, key: str, value: object) -> argparse.Action:
        if key in self._keys:
            return self._keys[key]
        if isinstance(value, dict):
            raise UsageError(f"[{key}] is a table: remove that line, as keys go at the top level")
        raise UsageError(unknown_key(key, self._keys))

    def _get_value(self, action: argparse.Action, arg_string: str) -> Any:
        if not action.option_strings:
            return super()._get_value(action, arg_string)
        try:
            return _convert(action, arg_string)
        except UsageError as error:
            raise argparse.ArgumentError(action, str(error)) from None


def _convert(action: argparse.Action, text: str) -> Any:
    """The value that a flag takes from `text`."""
    if action.choices is not None:
        choices = {str(choice).lower(): str(choice) for choice in action.choices}
        if text.strip().lower() not in choices:
            raise UsageError(f"there is no {text!r}: choose from {', '.join(choices.values())}")
        text = choices[text.strip().lower()]
    try:
        return action.type(text) if callable(action.type) else text
    except (InputError, argparse.ArgumentTypeError) as error:
        raise UsageError(str(error)) from None
    except ValueError:
        raise UsageError(f"{text!r} is not {_KINDS.get(action.type, 'a valid value')}") from None


def _is_switch(action: argparse.Action) -> bool:
    """Whether the flag means something with no value after it."""
    return action.nargs in (0, "?")


def _words(action: argparse.Action, value: object, file: Path) -> list[str]:
    """A key's value as words of a command line."""
    flag = max(action.option_strings, key=len)
    try:
        if isinstance(value, bool) and _is_switch(action):
            return [flag] if value else []
        if action.nargs == 0:
            raise UsageError("it is a switch: write true or false, with no quotes")
        texts = list(_texts(action, value, file))
        for text in texts:
            _convert(action, text)
    except UsageError as error:
        raise UsageError(f"{flag.removeprefix('--')}: {error}") from None
    return [flag, *texts] if action.nargs in ("+", "*") else [f"{flag}={text}" for text in texts]


def _texts(action: argparse.Action, value: object, file: Path) -> Iterator[str]:
    metavar = str(action.metavar)
    if isinstance(value, dict) and "=" in metavar:
        value = [f"{name}={item}" for name, item in value.items()]
    elif isinstance(value, list) and "ROWSxCOLS" in metavar:
        value = "x".join(map(str, value))
    elif isinstance(value, list) and metavar.startswith("LAT,LON"):
        value = ",".join(map(str, value))
    several = isinstance(action, argparse._AppendAction) or action.nargs in ("+", "*")
    is_path = action.type is Path or _PATH_METAVAR.fullmatch(metavar)
    for item in value if several and isinstance(value, list) else [value]:
        if isinstance(item, str):
            # A flag that has a built-in file for no value takes a built-in's name as well.
            built_in = action.nargs == "?" and re.fullmatch(r"[\w-]+", item)
            code = action.dest == "policy" and ".py:" in item
            yield _beside(file, item) if code or (is_path and not built_in) else item
        elif not is_path and (type(item) is int or (type(item) is float and action.type)):
            yield str(item).removesuffix(".0")
        else:
            kind = _KINDS.get(type(item), str(item).lower())
            wanted = _KINDS.get(
                action.type, "text, in quotes" if action.type is None or is_path else "one value"
            )
            raise UsageError(f"it is {kind}: give {wanted}")


def _beside(file: Path, text: str) -> str:
    """A path that `file` gives, which may end in :VARIABLE, as seen from the working folder."""
    if not text:
        raise UsageError("the path is empty: give one, or leave the key out")
    if PureWindowsPath(text).is_absolute() and not Path(text).is_absolute():
        raise UsageError(f"{text} is a Windows path: give one on this machine")
    # As text, since Path would tidy the slashes in a variable's name.
    return os.path.join(  # noqa: PTH118
        file.parent if file.parent.parts else "",
        os.path.expanduser(text.replace("\\", "/")),  # noqa: PTH111
    )
