"""A smooth factor over an image, given by a small table of its values from corner to corner."""

from collections.abc import Iterable

import numpy as np

from snis_cli.arrays import Floats, significant

Table = tuple[tuple[float, ...], ...]


def as_table(rows: Iterable[Floats], digits: int) -> Table:
    """With so many significant digits."""
    return tuple(tuple(significant(value, digits) for value in row) for row in rows)


def places(span: slice, length: int) -> Floats:
    """Where these pixels of an axis lie along it, from 0 to 1."""
    return (np.arange(span.start, span.stop) + 0.5) / length


def linear_basis(positions: Floats, knots: Floats | int) -> Floats:
    """(N, K): the weights that interpolate linearly between the knots, or so many even ones from 0 to 1."""
    at = np.linspace(0, 1, knots) if isinstance(knots, int) else knots
    return np.stack([np.interp(positions, at, row) for row in np.eye(len(at))], axis=-1)


def surface(table: Table, rows: Floats, columns: Floats) -> Floats:
    """The factor at these `places`."""
    down, across = linear_basis(rows, len(table)), linear_basis(columns, len(table[0]))
    return np.asarray((down @ np.array(table)).astype(np.float32) @ across.T.astype(np.float32))


def at_places(table: Table | Floats, positions: Floats) -> Floats:
    """The factor at each of (N, 2) places, down and across."""
    down, across = linear_basis(positions[:, 0], len(table)), linear_basis(positions[:, 1], len(table[0]))
    return np.asarray(np.vecdot(down @ np.array(table), across))


def roughness(order: int, rows: int, columns: int = 1) -> Floats:
    """The quadratic form that sums the squared differences of this order along both axes of a flat table."""
    down, across = (np.diff(np.eye(knots), order, axis=0) for knots in (rows, columns))
    return np.kron(down.T @ down, np.eye(columns)) + np.kron(np.eye(rows), across.T @ across)


def interpolated(values: Floats, even: Floats, table: Floats) -> Floats:
    """Interpolate a table at evenly spaced points, and go on in a straight line beyond them."""
    at = (values - float(even[0])) / float(even[1] - even[0])
    left = at.clip(0, len(even) - 2).astype(np.intp)
    slopes = np.diff(table)
    at *= slopes.astype(at.dtype)[left]
    at += (table[:-1] - slopes * np.arange(len(slopes))).astype(at.dtype)[left]
    return np.asarray(at)
