"""Pixels that are no part of the picture: padding, and specks. Arrays end in rows and columns."""

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.patches import local_mean, window_sums

# Noise never leaves a square of this side constant.
PADDING_SIDE = 5
# A speck stands out from its neighbours by this many sigmas, plus this many times their own spread:
# as a hot pixel, and as dust of up to 3 x 3 pixels, which more details of a picture resemble.
HOT, DUST = (4.0, 0.8), (6.0, 3.0)
# At an end of the range, so many sigmas from their mean are enough.
STUCK = 2.5
# In rates of flipping. Two is the theory's bound, for counts that are exact.
RARE = 3
# A reflector is at least this many times as bright as its surround. Fainter ones are judged by the result.
STRONG = 6.0
# As z-scores, once in ten million pixels; or in ten thousand at saturation, where every bright target lands.
SELDOM = (5.2, 3.7)


def dilated(pixels: Bools, side: int) -> Bools:
    """By a square of this odd side."""
    sides = (1,) * (pixels.ndim - 2) + (side, side)
    return window_sums(np.pad(pixels, [(each // 2,) * 2 for each in sides]), sides)


def opened(pixels: Bools, side: int) -> Bools:
    """Those that lie in a whole square of them."""
    return dilated(~dilated(~pixels, side), side)


def equal_to(values: Array, value: float) -> Bools:
    """In every channel, which is the first axis."""
    with np.errstate(over="ignore"):
        return np.asarray((np.isnan(values) if np.isnan(value) else values == value).all(axis=0))


def padded_with(values: Array, value: float) -> Bools:
    """The constant areas of this value, with their thin corners and edges."""
    equal = equal_to(values, value)
    solid = equal & dilated(opened(equal, PADDING_SIDE), 3 * PADDING_SIDE)
    if solid.any():
        solid |= equal.all(axis=-1, keepdims=True) | equal.all(axis=-2, keepdims=True)
    return solid


def standing_out(
    values: Floats, sigmas: Floats | float, radius: int, rule: tuple[float, float], spared: int
) -> tuple[tuple[Ints, ...], Floats]:
    """The pixels beyond all but `spared` of the ring at this radius, by the `rule`; and its medians."""
    height, width = values.shape[-2:]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(radius, radius)] * 2, mode="reflect")
    side = 2 * radius + 1
    ring = [
        padded[..., row : row + height, column : column + width]
        for row, column in np.ndindex(side, side)
        if row % (side - 1) == 0 or column % (side - 1) == 0
    ]
    # Most pixels fail against the first few of their ring, which spares sorting it.
    margins = np.broadcast_to(rule[0] * sigmas, values.shape)
    near = sum((np.abs(values - each) <= margins).view(np.uint8) for each in ring[: spared + 2])
    places = np.nonzero(np.asarray(near) <= spared)
    around = np.sort([each[places] for each in ring], axis=0)
    low, high, own = around[spared], around[-1 - spared], values[places]
    out = np.maximum(own - high, low - own) > margins[places] + rule[1] * (high - low)
    return tuple(axis[out] for axis in places), around[len(ring) // 2][out]


def brightest_speckle(looks: float, saturated: bool = False) -> float:
    """The multiple of its mean that speckle seldom passes, by Wilson and Hilferty's cube."""
    return float((1 - 1 / (9 * looks) + SELDOM[saturated] / (3 * looks**0.5)) ** 3)


def reflectors(light: Floats, looks: float) -> Bools:
    """Small targets that are beyond the speckle of even the brighter part of their surround."""
    ratio, found = max(brightest_speckle(looks), STRONG), np.zeros(light.shape, bool)
    # Few pixels are that far above the light round them, and only those need their ring sorted.
    ring = [at for at in np.ndindex(7, 7) if at[0] % 6 == 0 or at[1] % 6 == 0]
    padded = np.pad(light, [(0, 0)] * (light.ndim - 2) + [(3, 3)] * 2, mode="reflect")
    *planes, rows, columns = np.nonzero(
        light > ratio * np.fmin(padded[..., :-6, 3:-3], padded[..., 6:, 3:-3])
    )
    around = np.sort([padded[*planes, rows + down, columns + across] for down, across in ring], axis=0)
    # The ring's top sixth begins above its mean.
    found[*planes, rows, columns] = light[*planes, rows, columns] > ratio * around[len(ring) * 5 // 6]
    return found


def is_bilevel(image: Array) -> bool:
    return all(((each == each.min()) | (each == each.max())).all() for each in (image[..., ::7], image))


def unflipped(plane: Array) -> Array:
    """Of a plane of two values, by the discrete universal denoiser (Weissman and others, 2005).

    A pixel turns over if, among all with the same eight neighbours, it is about as rare as flips are.
    """
    light = (plane == plane.max()).astype(np.intp)
    padded, (height, width) = np.pad(light, 1, "edge"), plane.shape
    around = [at for at in np.ndindex(3, 3) if at != (1, 1)]
    contexts = sum(padded[i : i + height, j : j + width] << bit for bit, (i, j) in enumerate(around))
    counts = np.bincount((2 * contexts + light).ravel(), minlength=512).reshape(256, 2)
    rate = (counts[0, 1] + counts[255, 0]) / max(counts[[0, 255]].sum(), 1)
    flips = counts[contexts, light] - 1 < RARE * rate * counts[contexts, 1 - light]
    return np.asarray(np.where(light != flips, plane.max(), plane.min()))


def specks(values: Floats, sigmas: Floats) -> Bools:
    """Hot, dead and dusty pixels, under noise of these standard deviations. NaN marks an unknown one."""
    found = np.zeros(values.shape, bool)
    for radius, rule in enumerate((HOT, DUST), 1):
        found[standing_out(values, sigmas, radius, rule, spared=1)[0]] = True
    # A lone pixel or clump on the very lowest or highest value is stuck, even beside an edge.
    known = np.isfinite(values)
    for end in (values.min(initial=np.inf, where=known), values.max(initial=-np.inf, where=known)):
        on_end, others = values == end, (known & (values != end)).astype(np.float32)
        near, far = (np.rint(local_mean(on_end.astype(np.float32), side) * side**2) for side in (3, 5))
        around = local_mean(np.where(others, values, 0), 3) / np.maximum(local_mean(others, 3), 1e-6)
        found |= on_end & ((near == 1) | (far == near)) & (np.abs(end - around) > STUCK * sigmas)
    return found
