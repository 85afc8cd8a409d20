"""Bayer patterns: the colours of a raw frame's first 2 x 2 pixels, row by row."""

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def shifted(pattern: str, rows: int, columns: int) -> str:
    """The pattern that starts `rows` and `columns` into `pattern`."""
    return "".join(
        pattern[(row + rows) % 2 * 2 + (column + columns) % 2] for row in (0, 1) for column in (0, 1)
    )
