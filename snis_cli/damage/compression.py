"""What JPEG does to the brightness, with the usual tables; and which of them a picture went through."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.patches import cosine_basis

BLOCK = 8
# The steps at quality 50: table K.1 of ITU-T T.81.
STEPS = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ]
).ravel()
# Above these, too little is lost to be worth putting back.
QUALITIES = range(3, 91)
# Standard errors by which the coefficients must keep to multiples of the steps. Letters that were never
# scanned repeat exactly, and reach half of that by chance.
SIGNIFICANT = 12.0
# So many blocks with the most contrast are enough.
BLOCKS = 300
# By so much, at most, clipping raises the quality that shows.
CLIPPING_BIAS = 4

_COSINES = np.kron(cosine_basis(BLOCK), cosine_basis(BLOCK))


def steps_at(quality: int) -> Floats:
    """As libjpeg scales them."""
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    return np.asarray(((STEPS * percent + 50) // 100).clip(1, 255), np.float32)


def compressed(levels: Floats, quality: int) -> Floats:
    """Of a grey picture in levels of 8 bits, neither rounded nor clipped."""
    padded = np.pad(levels, [(0, -side % BLOCK) for side in levels.shape], "edge")
    steps = steps_at(quality)
    blocks = ((_coefficients(padded) / steps).round() * steps) @ _COSINES + 128
    whole = blocks.reshape(len(padded) // BLOCK, -1, BLOCK, BLOCK).swapaxes(1, 2).reshape(padded.shape)
    return np.asarray(whole[: len(levels), : levels.shape[1]])


def quality_of(levels: Floats) -> int | None:
    """None if no table shows. White paper clips the ringing, so that no single step can be read."""
    if min(levels.shape) < 3 * BLOCK:
        return None
    # The finest cosines are faintest on the grid, which a crop may have moved.
    shifted = (_coefficients(levels[top:, left:]) for top, left in np.ndindex(BLOCK, BLOCK))
    blocks = min(shifted, key=lambda each: float(np.log(np.abs(each[:, STEPS > 50]) + 1).mean()))
    blocks = blocks[np.argsort(-np.abs(blocks[:, 1:]).sum(axis=1))[:BLOCKS]]

    if _score(blocks, rough := max(QUALITIES, key=lambda each: _score(blocks, each))) < SIGNIFICANT:
        return None
    # Clipping shrinks the coefficients as a finer table would. The right table can put back what was cut off.
    near = (each for each in QUALITIES if 0 <= rough - each <= CLIPPING_BIAS)
    return max(near, key=lambda each: _score(_unclipped(blocks, each), each))


def _score(blocks: Floats, quality: int) -> float:
    multiples = (blocks / steps_at(quality))[:, 1:]
    # Over a whole period round each multiple, a smooth density scores about nothing.
    multiples = multiples[np.abs(multiples) > 0.5]
    return float(np.cos(2 * np.pi * multiples).sum() / np.sqrt(len(multiples) / 2 + 1))


def _unclipped(blocks: Floats, quality: int) -> Floats:
    seen, steps = blocks @ _COSINES + 128, steps_at(quality)
    clipped = np.abs(seen - 127.5) > 127
    for _ in range(3):
        made = ((blocks / steps).round() * steps) @ _COSINES + 128
        blocks = (np.where(clipped & (np.abs(made - 127.5) > 127), made, seen) - 128) @ _COSINES.T
    return blocks


def _coefficients(levels: Floats) -> Floats:
    """(blocks, 64), of the whole blocks."""
    rows, columns = (side // BLOCK for side in levels.shape)
    blocks = levels[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK).swapaxes(1, 2)
    return np.asarray((blocks.reshape(-1, BLOCK**2) - np.float32(128)) @ _COSINES.T)
