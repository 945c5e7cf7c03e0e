"""YOLO and DOTA, which give each object a line of text."""

import re

from dwell_api.errors import InputError
from dwellctl.files.decoding import Line
from dwellctl.files.labels.shapes import Labels, Outline, box_to_outline, to_outline

# Comments, and DOTA's "imagesource:" and "gsd:".
SKIPPED = re.compile(r"""\s*(#|['"]?[a-z][\w ]*['"]?\s*:|[\s,;]*$)""", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
# How far past the image's edge, as a share of it, a YOLO label may reach.
OVERHANG = 0.25


def identify_lines(lines: list[Line]) -> str | None:
    """Return "YOLO" or "DOTA" if the first object is of that kind."""
    fields = next((fields for _, fields in split_lines(lines)), [])
    fields = fields[:5] if _as_pose(_leading_numbers(fields)) else fields
    return next((kind for kind, parse in PARSERS.items() if parse(fields)), None)


def parse_lines(lines: list[Line], kind: str) -> Labels:
    """Return the objects of a file of the kind that `identify_lines` gave."""
    labels = Labels(relative=kind == "YOLO")
    rows = split_lines(lines)
    poses = [_as_pose(_leading_numbers(fields)) for _, fields in rows]
    # A pose has a fixed number of keypoints, and a few may stray from their boxes.
    alike = len({len(fields) for _, fields in rows}) == 1 and 2 * poses.count(None) <= len(poses)
    if kind == "YOLO" and alike and any(poses):
        rows = [(number, fields[:5]) for number, fields in rows]
        labels.warnings.append("it is taken as YOLO poses: each box is used, and no keypoint")
    elif kind == "YOLO" and alike and False in poses:
        labels.warnings.append("it is taken as outlines: if it has poses, cut off their keypoints")
    for number, fields in rows:
        if not (found := PARSERS[kind](fields)):
            raise InputError(f"line {number} is not a {kind} label, as the first is: mend it")
        labels.outlines.append(found)
        if kind == "YOLO" and len(fields) % 2 == 0:
            labels.warnings.append(
                "the last number of a line is taken as a confidence, and ignored"
            )
    if kind == "DOTA" and all(outline.max() <= 1 for _, outline in labels.outlines):
        labels.relative = True
        labels.warnings.append("no corner is past 1, so they are taken as shares of the image")
    return labels


def split_lines(lines: list[Line]) -> list[tuple[int, list[str]]]:
    """Return the fields of each line that could be an object."""
    rows = []
    for number, text in lines:
        if not SKIPPED.match(text):
            spaced = len(re.split(r"(?<!,)[\s;]+", text.strip())) > 4
            text = DECIMAL_COMMA.sub(".", text) if spaced else text
            rows.append((number, re.findall(r'[^\s,;"]+', text.replace("\u2212", "-"))))
    return rows


def _as_pose(numbers: list[float]) -> bool | None:
    """Whether a line must be a box and its keypoints; False if it may be, None if it can't be.

    Keypoints lie in their box, or at 0, 0 if unseen. Read as an outline, the box's size would be
    a corner, and so near the others.
    """
    if len(numbers) < 7:
        return None
    (x, y, width, height), rest = numbers[1:5], numbers[5:]

    def inside(across: float, down: float, reach: float) -> bool:
        return abs(across - x) <= reach * width and abs(down - y) <= reach * height

    for step in (3, 2):
        points = [at for at in zip(rest[::step], rest[1::step], strict=False) if any(at)]
        if len(rest) % step or not all(inside(*at, 0.75) for at in points):
            continue
        if not (0 < width <= 1 and 0 < height <= 1):
            return None
        if not inside(width, height, 0.75) or (step == 3 and {*rest[2::3]} <= {0, 1, 2}):
            return True
        # A small outline lies well inside the box that its first two corners would make.
        if not all(inside(*at, 0.15) for at in points):
            return False
    return None


def _parse_yolo(fields: list[str]) -> tuple[str, Outline] | None:
    """A class, then a box's centre and size or an outline's points, as shares of the image."""
    numbers = _leading_numbers(fields)
    if len(numbers) < max(len(fields), 5) or not numbers[0].is_integer() or numbers[0] < 0:
        return None
    places = numbers[1 : len(numbers) - 1 + len(numbers) % 2]
    if not all(-OVERHANG <= place <= 1 + OVERHANG for place in places):
        return None
    if all(place.is_integer() for place in places):  # A row of a mask.
        return None
    return f"{numbers[0]:.0f}", box_to_outline(*places) if len(places) == 4 else to_outline(places)


def _parse_dota(fields: list[str]) -> tuple[str, Outline] | None:
    """Four corners, a class's name, and perhaps a difficulty."""
    numbers = _leading_numbers(fields[:8])
    # A class may be a number, but then the corners are not a mask's zeros and ones.
    named = len(fields) > 8 and not _leading_numbers(fields[8:])
    if len(numbers) < 8 or not (named or (len(fields) <= 10 and len({*numbers} - {0}) > 2)):
        return None
    return " ".join(fields[8:9]), to_outline(numbers)


def _leading_numbers(fields: list[str]) -> list[float]:
    numbers = []
    for field in fields:
        try:
            numbers.append(float(field))
        except ValueError:
            break
    return numbers


PARSERS = {"YOLO": _parse_yolo, "DOTA": _parse_dota}
