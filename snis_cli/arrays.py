"""Names for the kinds of array that pass between modules, and the rounding of their numbers."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

# numpy's stubs lose the sample type in most arithmetic, so the names document it instead.
Array = NDArray[Any]
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

Area = tuple[slice, slice]
"""Rows and columns."""


class Pixels(Protocol):
    """A plane, (H, W) or (H, W, 3), that need not be in memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, area: Area, /) -> Any: ...


def significant(value: float, digits: int) -> float:
    """Rounded to so many digits, so that it reads back exactly from a short flag."""
    return float(f"{value:.{digits}g}")
