"""An offset of each row and of each column, as a sensor's readout leaves them."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Area, Array, Floats


@dataclass(frozen=True, eq=False)
class Stripes:
    rows: Floats
    """(rows, channels)"""
    columns: Floats
    """(columns, channels)"""
    nodata: float | None = None

    @property
    def words(self) -> str:
        """Which have offsets, and how large."""
        axes = {"rows": self.rows, "columns": self.columns}
        return " and ".join(f"{name} (sigma {each.std():.3g})" for name, each in axes.items() if each.any())

    def removed(self, pixels: Array, area: Area) -> Floats:
        """From this `area` of a plane. A constant place was padded or clipped, and has no stripes."""
        values = np.atleast_3d(pixels)
        padded = np.pad(values, ((1, 1), (1, 1), (0, 0)), "reflect")
        constant = np.zeros(values.shape, bool)
        for down, across in np.ndindex(2, 2):
            rows, columns = (
                slice(2 * at, 2 * at + side) for at, side in zip((down, across), values.shape, strict=False)
            )
            constant |= (
                (padded[rows, 1:-1] == values)
                & (padded[1:-1, columns] == values)
                & (padded[rows, columns] == values)
            )
        if self.nodata is not None:
            constant |= values == self.nodata
        offsets = self.rows[area[0], None] + self.columns[area[1]]
        exact = np.result_type(values.dtype, np.float32)
        return np.reshape(np.subtract(values, np.where(constant, 0, offsets), dtype=exact), pixels.shape)
