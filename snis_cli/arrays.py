"""Names for the kinds of array that pass between modules."""

from typing import Any

from numpy.typing import NDArray

# numpy's stubs lose the sample type in most arithmetic, so the names document it instead.
Array = NDArray[Any]
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
