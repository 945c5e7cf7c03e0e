"""The one rule for orientation tags: cells are taken in stored order, with a warning."""

ORIENTATION_TAG = 274


def orientation_warnings(orientation: object) -> list[str]:
    """Return what to tell the user of an EXIF or TIFF orientation."""
    if orientation not in range(2, 9):
        return []
    return ["its orientation tag is ignored, so a viewer may show it turned or mirrored"]
