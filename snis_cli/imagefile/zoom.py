"""A change in the size of pixels, for an output with other sides than its source."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from snis_cli.arrays import Array

_LOBES = 3


@dataclass(frozen=True)
class Zoom:
    """Each pixel becomes `up` x `up`, or each whole block of `down` x `down` becomes one."""

    up: int = 1
    down: int = 1

    def __post_init__(self) -> None:
        if min(self.up, self.down) != 1:
            raise ValueError("give one factor, of at least 1")

    def __bool__(self) -> bool:
        return self.up != self.down

    @property
    def factor(self) -> float:
        return self.up / self.down

    @property
    def ratio(self) -> Fraction:
        return Fraction(self.up, self.down)

    def side(self, length: int) -> int:
        return length * self.up // self.down

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.side(shape[0]), self.side(shape[1]), *shape[2:])

    def position(self, old: float, first: float = 0) -> float:
        """A point's new coordinate, in a system where the first pixel's centre is at `first`."""
        return (old - first + 0.5) * self.factor - 0.5 + first

    def resize(self, values: Array) -> Array:
        """Repeat or average the pixels of a 2-D array that is carried and not restored."""
        if self.down == 1:
            return values.repeat(self.up, 0).repeat(self.up, 1) if self else values
        height, width = self.shape(values.shape)
        blocks = values[: height * self.down, : width * self.down].reshape(height, self.down, width, -1)
        mean = blocks.mean(axis=(1, 3))
        return np.asarray(mean if values.dtype.kind == "f" else np.rint(mean)).astype(values.dtype)

    def window(self, window: tuple[slice, slice]) -> tuple[slice, slice]:
        """Where a window of the source lies in the output."""
        rows, columns = (slice(self.side(span.start), self.side(span.stop)) for span in window)
        return rows, columns

    def source_span(self, span: slice) -> slice:
        """The source's pixels that make up `span` of the output."""
        return slice(span.start * self.down // self.up, -(-span.stop * self.down // self.up))

    def resize_window(self, values: Array, rows: slice, columns: slice) -> Array:
        """A window of the output, from `values` over its `source_span`s."""
        top, left = rows.start % self.up, columns.start % self.up
        return self.resize(values)[top:, left:][: rows.stop - rows.start, : columns.stop - columns.start]

    def reach(self, span: slice, length: int) -> slice:
        """The pixels, of the source's `length`, that `smooth_window` needs for `span` of the output."""
        inner, margin = self.source_span(span), _LOBES * (self.up > 1)
        return slice(max(inner.start - margin, 0), min(inner.stop + margin, length))

    def smooth_window(self, values: Array, rows: slice, columns: slice) -> Array:
        """A window of the output, from `values` over its `reach`: enlarged by Lanczos, not yet clipped."""
        if self.up == 1:
            return self.resize(values)
        for span in (rows, columns):
            first = max(span.start // self.up - _LOBES, 0)
            at = (np.arange(span.start, span.stop) + 0.5) / self.up - 0.5
            taps = np.floor(at).astype(int) + np.arange(1 - _LOBES, _LOBES + 1)[:, None]
            weights = np.sinc(taps - at) * np.sinc((taps - at) / _LOBES)
            weights *= (taps >= 0) & (taps - first < len(values))
            near = values[np.clip(taps - first, 0, len(values) - 1)]
            values = (near * (weights / weights.sum(axis=0))[..., None]).sum(axis=0).T
        return values


SAME_SIZE = Zoom()
