"""Solve `(B' diag(spectrum) B + diag(diagonal)) x = miss` over each patch's known pixels."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.native import library
from snis_cli.native.library import FLOATS, FLOATS_OUT, SIZE

_SOLVE_MASKED = library.Function(
    "solve_masked", FLOATS, SIZE, SIZE, *[FLOATS] * 5, SIZE, SIZE, FLOATS_OUT, FLOATS_OUT
)


def solve_masked(
    basis: Floats, spectrum: Floats, level: float, misses: Floats, mask: Floats, diagonal: Floats, steps: int
) -> tuple[Floats, Floats]:
    """`x` (P, D), and `B' diag(spectrum) B x`, for a `basis` (R, D) of orthonormal rows.

    Every patch has its own system. Conjugate gradients solve them all with shared products,
    preconditioned by the solution for a patch with nothing missing and `level` all along its diagonal.
    """
    shape = len(misses), basis.shape[1]
    misses, mask, diagonal = (
        library.floats(np.broadcast_to(each, shape)) for each in (misses, mask, diagonal)
    )
    factors = np.zeros((2, len(basis) + library.LANES), np.float32)
    factors[:, : len(basis)] = spectrum, spectrum / (spectrum + level)
    solution, direction = np.zeros((2, *shape), np.float32)
    if code := library.compiled():
        model = library.floats(basis), len(basis), shape[1], factors[0], factors[1]
        _SOLVE_MASKED(code, *model, misses, mask, diagonal, shape[0], steps, solution, direction)
        return solution, direction
    scaled, shrunk = basis * factors[:, : len(basis), None]
    residual, size = misses * mask, np.ones((len(misses), 1), np.float32)
    for _ in range(steps):
        eased = (residual - (residual @ basis.T) @ shrunk) * mask
        previous, size = size, _dot(residual, eased)
        direction = eased + size / previous * direction
        image = ((direction @ basis.T) @ scaled + diagonal * direction) * mask
        step = size / _dot(direction, image)
        solution += step * direction
        residual -= step * image
    return solution, (solution @ basis.T) @ scaled


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.maximum(np.vecdot(left, right), 1e-25)[:, None])
