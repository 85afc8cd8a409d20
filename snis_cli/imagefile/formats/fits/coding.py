"""The numbers that FITS stores, and the values that they stand for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.planes import DType, SampleType

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class Coding:
    """How stored numbers stand for values: `value = zero + scale * stored`, and NaN where `blank`."""

    bitpix: int
    scale: float = 1
    zero: float = 0
    blank: int | None = None

    @classmethod
    def of(cls, header: Any) -> Self:
        blank = header.get("BLANK") if header["BITPIX"] > 0 else None
        return cls(header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0), blank)

    @classmethod
    def holding(cls, dtype: DType) -> Self:
        bits = 8 * dtype.itemsize
        if dtype.kind == "f":
            return cls(-bits)
        return cls(bits, zero=int(np.iinfo(dtype).min) - int(np.iinfo(np.dtype(_STORED_TYPES[bits])).min))

    @property
    def stored(self) -> DType:
        return np.dtype(_STORED_TYPES[self.bitpix])

    @property
    def dtype(self) -> DType:
        """FITS has one signedness for each size, and stores the other as an offset."""
        for kind in "f" if self.bitpix < 0 else "iu":
            if self == self.holding(exact := np.dtype(f"{kind}{self.stored.itemsize}")):
                return exact
        return np.result_type(self.stored, np.float32)

    @property
    def scaled(self) -> bool:
        return self != self.holding(self.dtype)

    def decode(self, stored: Array) -> Array:
        if self.dtype.kind != "f":
            # Integers wrap around, which makes the offset exact even for 64 bits.
            return np.asarray(stored.astype(self.dtype) + self.dtype.type(self.zero))
        values: Array = (stored * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def encode(self, values: Array) -> Array:
        if self.dtype.kind != "f":
            return np.asarray(values - self.dtype.type(self.zero)).astype(self.stored)
        numbers = (values.astype(np.float64) - self.zero) / self.scale
        if self.bitpix < 0:
            return numbers.astype(self.stored)
        stored = SampleType.of(self.stored).cast(np.nan_to_num(numbers))
        if self.blank is not None:
            stored[stored == self.blank] ^= 1
            stored[np.isnan(values)] = self.blank
        return stored.astype(self.stored)
