"""Fill an array from one of another size, chunk by chunk."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.planes import SampleType, Shape
from snis_cli.imagefile.windows import spans


def _chunks(array: Any) -> Iterator[tuple[slice, ...]]:
    return itertools.product(*map(spans, array.shape, array.chunks))


def shrinkage(larger: Shape, smaller: Shape, scales: Sequence[Sequence[float]]) -> list[float]:
    """Along each axis, how many pixels of one level make a pixel of the next.

    It is what their `scales` say, if that fits their sides. Writers round a halved side up or down.
    """
    stated = len(scales[0]) == len(scales[1]) == len(larger) and min(*scales[0], *scales[1]) > 0
    factors = []
    for axis, (long, short) in enumerate(zip(larger, smaller, strict=True)):
        usual = [1, 2, round(long / short), long / short]
        candidates = [scales[1][axis] / scales[0][axis], *usual] if stated else usual
        factors.append(next(each for each in candidates if abs(long / each - short) < 1))
    return factors


def average_into(target: Any, source: Any, factors: Sequence[float]) -> None:
    """Each pixel of `target` becomes the mean of the area that it covers, which is `factors` pixels wide."""
    for chunk in _chunks(target):
        starts, stops = [], []
        for span, factor, side in zip(chunk, factors, source.shape, strict=True):
            edges = np.round(np.arange(span.start, span.stop + 1) * float(factor), 6)
            starts.append(np.minimum(edges[:-1], side - 1))
            stops.append(np.minimum(edges[1:], side))
        window = tuple(
            slice(int(low[0]), math.ceil(high[-1])) for low, high in zip(starts, stops, strict=True)
        )
        values = source[window]
        for axis, (low, high, span) in enumerate(zip(starts, stops, window, strict=True)):
            if factors[axis] != 1:
                means = _means(np.moveaxis(values, axis, -1), low - span.start, high - span.start)
                values = np.moveaxis(means, -1, axis)
        target[chunk] = SampleType.of(target.dtype).cast(values)


def _means(values: Array, starts: Array, stops: Array) -> Array:
    """Between each start and stop on the last axis. Not by running sums, along which a NaN would spread."""
    sums, first = np.zeros((*values.shape[:-1], len(starts))), np.floor(starts).astype(int)
    for step in range(int(np.ceil(stops - first).max())):
        covered = np.minimum(first + step + 1, stops) - np.maximum(first + step, starts)
        sums += (
            np.where(covered > 0, values[..., np.minimum(first + step, values.shape[-1] - 1)], 0) * covered
        )
    return np.asarray(sums / (stops - starts))


def pick_into(target: Any, source: Any, factor: float) -> None:
    """Each pixel of `target`, whose sides are `factor` times as long, takes the nearest label."""
    for chunk in _chunks(target):
        rows, columns = (
            np.minimum((np.arange(span.start, span.stop) + 0.5) / factor, side - 1).astype(int)
            for span, side in zip(chunk[-2:], source.shape[-2:], strict=True)
        )
        target[chunk] = source.oindex[(*chunk[:-2], rows, columns)]
