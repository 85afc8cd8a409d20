"""Give a noise its black and peak, in numbers that are short to print and that a batch's images share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snis_cli.arrays import Array, Bools, significant
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.level_fit import NUDGE, LevelFit, Levels
from snis_cli.diagnosis.levels import find_levels
from snis_cli.diagnosis.sampling import draw_sample
from snis_cli.index.model import Index

# Pixels on which the examples are tried.
PIXELS = 48_000
# Engines are prepared for one exact noise, so estimates within this ratio are made the same.
GRID = 1.03


@dataclass(frozen=True, eq=False)
class Calibration:
    image: Array
    known: Bools
    given: Noise
    """What the flags say, which is kept exactly."""

    def __call__(self, damage: Damage, index: Index) -> Damage:
        """`damage.noise` lacks only its levels. An illumination stays if the examples fit better for it."""
        given, light, levels = self.given, damage.illumination, self.given.levels
        if given.peak is None or light:
            sample = draw_sample(self.image, self.known, index.patch_sets[0].size, PIXELS)
            noise = damage.noise.scaled(sample.unit)
            fit, even = LevelFit(sample.under(light), noise, index), LevelFit(sample, noise, index)
            black, peak = (level / sample.unit for level in levels)
            found = (
                (black, peak)
                if given.peak is not None
                else find_levels(fit, self.image.dtype, black, given.kind == "poisson")
            )
            if light and not (fit.can_compare and fit.ratio(found) > max(even.ratio(found), 0) + NUDGE):
                return self(replace(damage, illumination=None), index)
            if given.peak is None:
                black = found[0] * sample.unit if given.black is None else given.black
                levels = black, max(found[1] * sample.unit, black + 1e-9 * abs(black) + 1e-6 * sample.unit)
        counted = bool(damage.estimate and damage.estimate.counted)
        return replace(damage, noise=_tidied(damage.noise, levels, given, counted))


def _tidied(noise: Noise, levels: Levels, given: Noise, counted: bool) -> Noise:
    (black, peak), span = levels, levels[1] - levels[0]
    # Exact gains stay exact, and a noise-level function is shared with no other image anyway.
    exact = counted or bool(noise.curve)
    sigma, gain = (each and _on_grid(each, span, exact) for each in (noise.sigma, noise.gain))
    offset = noise.offset and _rounded(noise.offset, min(span, 10 * gain) if gain and counted else span)
    black, peak = black if black == given.level_of_black else _rounded(black, span), _rounded(peak, span)
    short: dict[str, Any] = {"sigma": sigma, "gain": gain, "offset": offset, "peak": peak, "black": black}
    if noise.curve and not given.curve:
        knots, distinct = np.unique([_rounded(level, span) for level in noise.curve[0]], return_index=True)
        short["curve"] = knots, *np.array(noise.curve[1:])[:, distinct]
    stated = {name: getattr(given, name) for name in short if getattr(given, name) is not None}
    return replace(noise, **(short | stated))


def _on_grid(value: float, span: float, exact: bool) -> float:
    """The grid is fixed to the range, so that one scene gets the same noise in any units."""
    if not exact and value / span > 0:
        return significant(span * GRID ** round(math.log(value / span, GRID)), 4)
    return significant(value, 5)


def _rounded(value: float, span: float) -> float:
    """To a thousandth of the range or better. Whole numbers stay, as full scales are."""
    digits = 3 - math.floor(math.log10(span))
    return float(value if value == round(value) and abs(value) < 2**33 else round(value, digits)) + 0.0
