"""The checks of the tables in a `Noise`."""

import numpy as np

from snis_cli.damage.spectrum import DIRECTIONS, RINGS
from snis_cli.damage.surface import Table
from snis_cli.errors import SettingsError

# Along each side of a table; and the factors in it lie within this ratio of 1.
MAX_KNOTS, MAX_FACTOR = 64, 1e4
# A row of a spectrum is a factor: alone, with a `Rolloff`, or with either kind of `Polar` table.
SPECTRUM_WIDTHS = (1, 5, 1 + len(RINGS), 1 + len(RINGS) * DIRECTIONS)


def _are_factors(rows: Table, width: int) -> bool:
    sized = 0 < len(rows) <= MAX_KNOTS and 0 < width <= MAX_KNOTS and {len(row) for row in rows} == {width}
    return sized and all(1 / MAX_FACTOR <= value <= MAX_FACTOR for row in rows for value in row)


def check_curve(curve: Table, sigma: float | None) -> None:
    levels = curve[0] if curve else ()
    rising = np.isfinite(levels).all() and (np.diff(levels) > 0).all()
    if not (rising and _are_factors(curve[1:], len(levels)) and sigma is not None):
        raise SettingsError("--curve needs --sigma, rising levels, and rows of as many positive factors")


def check_tables(field: Table | None, spectrum: Table | None, inflation: Table | None) -> None:
    def is_shape(row: tuple[float, ...]) -> bool:
        return (
            len(row) in SPECTRUM_WIDTHS and _are_factors((row,), len(row)) and (len(row) != 5 or row[3] <= 16)
        )

    def inflates(row: tuple[float, ...]) -> bool:
        return len(row) in (2, 3) and 0.1 <= row[0] <= 10 and 0 <= row[1] < 1 and 0 <= row[-1] <= 10

    if field is not None and not (field and _are_factors(field, len(field[0]))):
        raise SettingsError(
            "--field is malformed; give equally long rows of positive factors, such as 1,2/1,2"
        )
    if spectrum is not None and not (spectrum and all(map(is_shape, spectrum))):
        raise SettingsError(
            "--spectrum is malformed; give rows of 1, 5, 8 or 57 positive numbers, as printed"
        )
    if inflation is not None and not (0 < len(inflation) <= 2 and all(map(inflates, inflation))):
        raise SettingsError(
            "--inflation is malformed; give one or two rows of a factor from 0.1 to 10 "
            "and a share below 1, such as 1.2,0.1/1.5,0.3"
        )
