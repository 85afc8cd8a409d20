"""The quantisation table of a JPEG, read from its decoded pixels.

So it is found in a crop, in an array and in a picture that was saved again as a TIFF, as in the file itself.
"""

from functools import cache

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.patches import cosine_basis

BLOCK = 8
# JPEG's brightness, from red, green and blue.
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# In pixels along each side: the middle of a larger image shows the table well enough.
LARGEST = 384
# The steps that are tried, in levels of 8 bits.
STEPS = np.arange(2, 100)
# In standard errors: how closely the coefficients must keep to multiples of a step.
SIGNIFICANT = 3.0


def quantisation_of(image: Array, known: Bools) -> tuple[Floats, Floats, Floats]:
    """From (channels, rows, columns) in levels of 8 bits: the (8, 8) steps, or 0 where none shows; the (8, 8)
    shares of the blocks whose coefficient is zero; and how plainly the grid shows, down and across."""
    if min(known.shape) < 3 * BLOCK:
        return np.zeros((BLOCK, BLOCK)), np.zeros((BLOCK, BLOCK)), np.zeros(2)
    middle = tuple(slice(max(length - LARGEST, 0) // 2, (length + LARGEST) // 2) for length in known.shape)
    planes = np.where(known[middle], image[:, *middle], 0).clip(-1e9, 1e9).astype(np.float32)
    luma = np.tensordot(LUMA, planes, 1) if len(planes) == 3 else planes[0]
    (top, down), (left, across) = _grid(luma), _grid(luma.T)
    rows, columns = (len(luma) - top) // BLOCK, (luma.shape[1] - left) // BLOCK
    whole = luma[top : top + rows * BLOCK, left : left + columns * BLOCK]
    blocks = whole.reshape(rows, BLOCK, columns, BLOCK).swapaxes(1, 2).reshape(-1, BLOCK**2)
    sizes = np.abs(blocks @ np.kron(*[cosine_basis(BLOCK)] * 2).T).round().clip(0, 255).astype(np.intp)
    counts = np.bincount((sizes + 256 * np.arange(BLOCK**2)).ravel(), minlength=256 * BLOCK**2)
    counts = counts.reshape(BLOCK**2, 256).astype(np.float32)
    scores = counts @ _combs() / np.sqrt(counts[:, 2:].sum(axis=1, keepdims=True) / 2 + 1)
    steps = np.where(scores.max(axis=1) > SIGNIFICANT, STEPS[scores.argmax(axis=1)], 0)
    zeros = counts[:, 0] / len(blocks)
    return steps.reshape(BLOCK, BLOCK), zeros.reshape(BLOCK, BLOCK), np.array([down, across])


def _grid(luma: Floats) -> tuple[int, float]:
    """The first row of a block, which is where the finest cosines are faintest; and how plainly."""
    some = np.ascontiguousarray(luma[:, :: luma.shape[1] // 96 + 1])
    rows = (len(some) - BLOCK + 1) // BLOCK * BLOCK
    finest = cosine_basis(BLOCK)[-3:].astype(np.float32)
    sizes = [
        np.log(np.abs(finest @ some[top : top + rows].reshape(-1, BLOCK, some.shape[1])) + 0.5).mean()
        for top in range(BLOCK)
    ]
    return int(np.argmin(sizes)), float(np.median(sizes) - min(sizes))


@cache
def _combs() -> Floats:
    """(size, step): 1 at the multiples of a step and -1 between them. Sizes near zero suit any step."""
    sizes = np.arange(256)[:, None]
    combs = np.where(sizes < STEPS / 4 + 1, 0, np.cos(2 * np.pi * sizes / STEPS))
    # Small sizes are the commonest, and favour no step; and a step's divisors fit as well as it does.
    combs[(sizes >= 2) & (sizes < STEPS / 2)] = -1
    # The first tooth of the finest comb has no gap before it; and the last size stands for all larger ones.
    combs[2, 0], combs[-1] = 0.5, 0
    return np.asarray(combs * (1 + 0.03 * np.log(STEPS)), np.float32)
