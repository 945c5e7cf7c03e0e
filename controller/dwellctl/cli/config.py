"""TOML files, as people's editors save them."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dwell_api.errors import InputError

_MAX_BYTES = 2**22
_MOST_LEVELS, _LONGEST_KEY, _LONGEST_TEXT = 32, 200, 4096
#: The parser's time and memory grow with the square of a key's dotted parts.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MOST_LEVELS}}}"""
)
_ESCAPES = {"\b": "b", "\t": "t", "\n": "n", "\f": "f", "\r": "r"}
_UNDECODED = re.compile("[\udc80-\udcff]")
_RESAVE = "save the file as UTF-8"
_BACKSLASH = r"put a Windows path in single quotes, as in 'C:\data\scene.png', or write it with /"
#: What a line that is not TOML looks like, and the fix. The first that fits is given.
_FIXES = (
    (_UNDECODED.pattern, _RESAVE),
    (r'"[^"]*\\', _BACKSLASH),
    ("[\u2018-\u201f]", "use straight quotes, not curly ones"),
    ("[\xa0\u2000-\u200b\u3000]", "type its spaces again, as one is not a plain space"),
    (r"^[^=]*$", "write key = value"),
    (r"=\s*[-+]?\d+,\d", "write a number with a decimal point, and no commas"),
    (r"=\s*[-+]?\.\d", "write a 0 before the decimal point"),
    (r"(?i)=\s*(true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"""=\s*[^\s"'\[{]""", 'put text in quotes, as in name = "pass 3"'),
)


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file's table. It may be UTF-8, 16 or 32, with or without a byte-order mark.

    Raises:
        InputError: With the file's name, the line and the fix.
    """
    text = _read_text(Path(path))
    if found := _DEEP_KEY.search(text):
        raise _bad_line(
            path, text, found.start(), f"a key is too deep: use under {_MOST_LEVELS} parts"
        )
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        stated = re.match(r"line (\d+)", place)
        number = min(int(stated[1]), len(lines)) if stated else len(lines)
        fixes = (fix for looks, fix in _FIXES if re.search(looks, lines[number - 1][:1000]))
        fix = "give each key once" if "overwrite" in cause else next(fixes, "mend it, as TOML")
        raise InputError(
            f"{path}, line {number}: {cause[:1].lower()}{cause[1:100]}: {fix}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} has a value too long or too deep to read: shorten it") from None
    _check_value(path, text, table, 0)
    return table


def _check_value(path: str | Path, text: str, value: object, level: int) -> None:
    """Refuse what is sound TOML, but can't be what was meant."""
    keys = value if isinstance(value, dict) else ()
    for too_much, limit in (
        (level > _MOST_LEVELS, f"{_MOST_LEVELS} levels"),
        (any(len(key) > _LONGEST_KEY for key in keys), f"{_LONGEST_KEY} characters in a key"),
        (isinstance(value, str) and len(value) > _LONGEST_TEXT, f"{_LONGEST_TEXT} characters"),
        (isinstance(value, int) and value.bit_length() > 128, "128 bits"),
    ):
        if too_much:
            raise InputError(f"{path} has a value too long or too deep, over {limit}: shorten it")
    if isinstance(value, dict | list):
        for item in (*keys, *(value.values() if isinstance(value, dict) else value)):
            _check_value(path, text, item, level + 1)
    elif isinstance(value, str):
        # A legacy code page can't be told from another, but it does no harm in a comment.
        if _UNDECODED.search(value):
            raise _bad_line(path, text, max(text.find(value), 0), f"this is not UTF-8: {_RESAVE}")
        # "C:\new\tank.png" is sound TOML, for a name with a line break and a tab in it.
        for character, letter in _ESCAPES.items():
            if character in value and value not in text and f"\\{letter}" in text:
                start = value.partition(character)[0][-2:] + f"\\{letter}"
                cause = f"a backslash in double quotes starts an escape: {_BACKSLASH}"
                raise _bad_line(path, text, max(text.rfind(start), 0), cause)


def plain_keys(table: dict[str, Any]) -> dict[str, Any]:
    """A table with its keys in one spelling: lower case, with underscores for hyphens."""
    plain: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.lower().removeprefix("--").replace("-", "_")) in plain:
            raise InputError(f"{key} is given twice, in two spellings: keep one")
        plain[name] = value
    return plain


def unknown_key(key: str, valid: Iterable[str]) -> str:
    """The words that refuse `key`, with the nearest of the valid keys."""
    nearest = difflib.get_close_matches(key.lower(), list(valid), n=1, cutoff=0)
    return f"unknown key {key!r}: the nearest valid one is {nearest[0]!r}"


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"can't read {path} ({error.strerror}): give a TOML file") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is too large, over {_MAX_BYTES:,} bytes: give a TOML file")
    try:
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text: give a TOML file, saved as UTF-8")
    # Files that were joined keep their byte-order marks, and DOS ends one with Ctrl-Z.
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "")).removesuffix("\x1a")


def _bad_line(path: str | Path, text: str, offset: int, words: str) -> InputError:
    number = text.count("\n", 0, offset) + 1
    return InputError(f"{path}, line {number}: {words}")
