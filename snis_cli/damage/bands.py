"""Damage a plane of any size, some whole rows at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Floats, Pixels
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.damage.surface import places, surface

# Of the clean plane. One with no more than this is a single band.
BAND_PIXELS = 2**20
# Rows over which one band's correlated noise fades into the next one's.
FADE = 64


def bands_of(shape: tuple[int, ...], operator: Operator) -> list[slice]:
    """Rows of the damaged plane, for a clean one of `shape`."""
    height = shape[0] // operator.factor
    step = max(BAND_PIXELS // (shape[1] * operator.factor), FADE)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def simulate_bands(damage: Damage, clean: Pixels, rng: np.random.Generator, white: float) -> Iterator[Floats]:
    """`Damage.simulate` for each of `bands_of`. A noise of one draw for each pixel does not show the cuts."""
    noise, bands = damage.noise, bands_of(clean.shape, damage.operator)
    if len(bands) == 1 or (noise.is_independent and not noise.field):
        yield from (noise.simulate(_seen(damage.operator, clean, rows), rng, white) for rows in bands)
        return
    height, more = bands[-1].stop, 0 if noise.is_independent else FADE
    noiseless = Noise("none", peak=noise.peak, black=noise.level_of_black)
    fading = None
    for rows in bands:
        seen = np.atleast_3d(_seen(damage.operator, clean, slice(rows.start, min(rows.stop + more, height))))
        signal, noisy = (each.simulate(seen, rng, white) for each in (noiseless, replace(noise, field=None)))
        errors = np.subtract(noisy, signal, out=np.zeros_like(signal), where=np.isfinite(signal))
        if fading is not None:
            # The squares of the weights sum to 1, which keeps the variance.
            angles = np.pi / 2 * places(slice(0, len(fading)), FADE)[:, None, None]
            errors[: len(fading)] = np.cos(angles) * fading + np.sin(angles) * errors[: len(fading)]
        count, width = rows.stop - rows.start, seen.shape[1]
        errors, fading = errors[:count], errors[count:].copy()
        if noise.field:
            errors *= surface(noise.field, places(rows, height), places(slice(0, width), width))[..., None]
        yield (signal[:count] + errors).reshape(count, width, *clean.shape[2:])


def _seen(operator: Operator, clean: Pixels, rows: slice) -> Array:
    """Those rows of `operator.simulate(clean)`."""
    factor, margin = operator.factor, -(-operator.reach // operator.factor)
    top, bottom = max(rows.start - margin, 0), min((rows.stop + margin + 1) * factor, clean.shape[0])
    seen = operator.simulate(clean[top * factor : bottom, 0 : clean.shape[1]])
    return seen[rows.start - top : rows.stop - top]
