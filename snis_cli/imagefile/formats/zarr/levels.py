"""Fill an array from one of another size, chunk by chunk."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from snis_cli.arrays import Ints
from snis_cli.imagefile.planes import SampleType
from snis_cli.imagefile.windows import spans


def _chunks(array: Any) -> Iterator[tuple[slice, ...]]:
    return itertools.product(*map(spans, array.shape, array.chunks))


def _edges(larger: int, smaller: int) -> Ints:
    """Where each coarse pixel starts, and the last ends. Writers round a halved side up or down."""
    for factor in (1, 2, round(larger / smaller)):
        if smaller in (larger // factor, -(-larger // factor)):
            return np.minimum(np.arange(smaller + 1) * factor, larger)
    return np.arange(smaller + 1) * larger // smaller


def average_into(target: Any, source: Any) -> None:
    """Each pixel of `target` becomes the mean of those that it covers."""
    edges = list(map(_edges, source.shape, target.shape))
    for chunk in _chunks(target):
        local = [along[span.start : span.stop + 1] for along, span in zip(edges, chunk, strict=True)]
        values = source[tuple(slice(int(along[0]), int(along[-1])) for along in local)]
        for axis, along in enumerate(local):
            if len(along) - 1 < values.shape[axis]:
                sums = np.add.reduceat(values, along[:-1] - along[0], axis, np.float64)
                values = sums / np.diff(along).reshape(-1, *[1] * (len(local) - 1 - axis))
        target[chunk] = SampleType.of(target.dtype).cast(values)


def pick_into(target: Any, source: Any, factor: float) -> None:
    """Each pixel of `target`, whose sides are `factor` times as long, takes the nearest label."""
    for chunk in _chunks(target):
        rows, columns = (
            np.minimum((np.arange(span.start, span.stop) + 0.5) / factor, side - 1).astype(int)
            for span, side in zip(chunk[-2:], source.shape[-2:], strict=True)
        )
        target[chunk] = source.oindex[(*chunk[:-2], rows, columns)]
