"""Whether two planes of a stack show the same scene, under noises of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.damage.defects import equal_to
from snis_cli.damage.noise import Noise
from snis_cli.restoration.blocks import Window
from snis_cli.restoration.interpolate import blurred, halved, smooth_fill

# Pixels a side of the middle part that a plane is judged by, which bounds the cost.
SIDE = 384
# Planes are alike if their details differ by less than this share of their own energy, plus this share
# of the noise's, at some shift of up to so many halved pixels: as far as the groups search.
UNLIKE, SLACK, SHIFT = 0.6, 0.25, 3
# With less than this share of two noises' energy between them, much of their noise is the same.
COPY = 0.65
# A plane with this many times its neighbour's contrast is unlike it, however smooth both are.
CONTRASTS = 3
# The variance ratio is read at this quantile of the energy of small cells, where there is little but noise.
CALM = 0.3
# A pixel counts if this share of those around it is known; with less, its detail is that of the fill.
ENOUGH_KNOWN = 0.4
# A fill takes this share of the border, and under this share as many pixels lie within so many sigmas of it.
BORDER, NEAR, NEAR_SIGMAS = 0.02, 0.1, 3


@dataclass(frozen=True, eq=False)
class Look:
    """A plane beside a simulation of some noise on it."""

    detail: Floats
    """Of the brightness at half size."""
    valid: Bools
    noise_energy: float
    """In that detail."""
    variance_ratio: float
    """The energy of the plane's finest detail where it is calm, over the noise's."""
    contrast: float = 0
    """The median energy of means of 8 x 8 pixels, which a local flash leaves as it is; plus the noise's."""
    simulated_energy: float = 0
    """That of the simulated noise in the detail."""
    fill: float | None = None
    """The value of what lies outside the picture, if the plane has any of that."""
    floor: float = -np.inf
    """The lowest value that noise makes of the picture's median."""

    @classmethod
    def at(cls, sample: Window, noise: Noise, nodata: float | None, less: Window | None = None) -> "Look":
        """At a plane, or at what remains of it `less` another, scaled to hold one plane's noise."""
        fill, known = _picture(sample, noise, nodata)
        if less is not None:
            known = known & _picture(less, noise, nodata)[1]
        middle = tuple(
            slice(max(side - SIDE, 0) // 2, (side + SIDE) // 2) for side in sample.values.shape[2:]
        )

        def part(planes: Array) -> Array:
            return np.moveaxis(planes[:, 0], 0, 2)[middle]

        values, known = part(sample.values), part(known)
        clean = np.where(known, values, noise.level_of_black).astype(np.float64)
        level = clean
        if less is not None:
            other = np.where(known, part(less.values), noise.level_of_black)
            level, clean = (clean + other) / 2, (clean - other) / np.sqrt(2)
        errors = replace(noise, peak=None, field=None).simulate(level, np.random.default_rng(0)) - level
        planes, seen = np.stack([clean, errors]).mean(axis=3), np.asarray(known.all(axis=2))
        if seen.any() and not seen.all():
            planes = np.stack([smooth_fill(plane, seen) for plane in planes])
        share, coarse = blurred(halved(seen.astype(np.float32))), halved(planes)
        detail, valid = coarse - blurred(blurred(coarse)), share > ENOUGH_KNOWN
        cells = halved(halved((planes - blurred(planes)) ** 2))
        # Padding and saturation hold no noise, so they say nothing of it.
        counted = halved(share) > ENOUGH_KNOWN
        finest = cells[:, counted & (cells[0] > 1e-6 * cells[1])]
        own, expected = np.quantile(finest, CALM, axis=1) if finest.size else (0, 0)
        if not (expected and valid.any()):
            return cls(detail[0], valid, 0.0, 0.0)
        variance_ratio, live = float(own / expected), finest.shape[1] / counted.sum()
        # A noise that is said to be stronger than the plane itself would make all planes seem copies.
        simulated = float(np.mean(detail[1, valid] ** 2) * live)
        energy = simulated * min(variance_ratio, 1)
        means = halved(halved(coarse))
        spreads = np.median((means - np.median(means, axis=(1, 2), keepdims=True)) ** 2, axis=(1, 2))
        typical = float(np.median(level[known][::7]))
        floor = typical - _reach(noise, typical)
        return cls(detail[0], valid, energy, variance_ratio, float(spreads.sum()), simulated, fill, floor)

    def beside(self, others: Sequence["Look"]) -> "Look":
        """With its noise read from what it shares with neither of two other planes: the three-cornered hat.

        That holds only for a scene that stays still, but at frequencies which interpolation hardly damps.
        """
        one, other = others
        if not (self.simulated_energy and self.detail.shape == one.detail.shape == other.detail.shape):
            return self
        products = ((self.detail - one.detail) * (self.detail - other.detail))[
            self.valid & one.valid & other.valid
        ]
        own = max(float(products.mean()), 0) if products.size else 0.0
        return replace(
            self, variance_ratio=own / self.simulated_energy, noise_energy=min(own, self.simulated_energy)
        )

    def shares_noise_with(self, other: "Look") -> bool:
        """As a repeated or averaged frame does, whose noise would pass for detail."""
        return self._distance(other, 0, 0) < COPY * (self.noise_energy + other.noise_energy)

    def resembles(self, other: "Look") -> bool:
        noise, both = self.noise_energy + other.noise_energy, self.valid & other.valid
        low, high = sorted((self.contrast, other.contrast))
        if not both.any() or high > CONTRASTS * low:
            return False
        own = max(float(np.mean((self.detail**2 + other.detail**2)[both])) - noise, 0)
        reach = min(SHIFT, min(both.shape) // 8)
        shifts = sorted(np.ndindex(2 * reach + 1, 2 * reach + 1), key=lambda shift: shift != (reach, reach))
        bound = (1 + SLACK) * noise + UNLIKE * own
        return any(self._distance(other, down - reach, across - reach) < bound for down, across in shifts)

    def _distance(self, other: "Look", down: int, across: int) -> float:
        ours, theirs = (
            np.s_[max(y, 0) : min(y, 0) or None, max(x, 0) : min(x, 0) or None]
            for y, x in ((down, across), (-down, -across))
        )
        both = self.valid[ours] & other.valid[theirs]
        return float(np.mean((self.detail[ours] - other.detail[theirs])[both] ** 2)) if both.any() else np.inf


def fill_of(looks: Sequence[Look]) -> float | None:
    """That of any of these planes, unless it is mere darkness in another."""
    floor = min(look.floor for look in looks)
    return next((look.fill for look in looks if look.fill is not None and look.fill < floor), None)


def _picture(sample: Window, noise: Noise, nodata: float | None) -> tuple[float | None, Bools]:
    """The value outside it, and its known pixels. Another frame round the picture makes no other scene."""
    fill = _fill(sample.values[:, 0], sample.known[:, 0], noise) if nodata is None else nodata
    return fill, sample.known if fill is None else sample.known & ~equal_to(sample.values, fill)


def _fill(image: Array, known: Bools, noise: Noise) -> float | None:
    """What registration has put where a plane moved away from the border: a lowest value, far from the rest.

    It may be one line thin, or a sliver. Under a camera's offset, no light or noise can explain it.
    """
    if not known.any():
        return None
    lowest = float(image[known].min())
    filled = equal_to(image, lowest) & known.all(axis=0)
    if np.concatenate([filled[0], filled[-1], filled[:, 0], filled[:, -1]]).mean() < BORDER:
        return None
    rest = image[:, known.all(axis=0) & ~filled].max(axis=0)
    if not rest.size:
        return None
    reach = _reach(noise, float(np.median(rest)))
    return lowest if reach and np.sum(rest < lowest + reach) < NEAR * min(filled.sum(), rest.size) else None


def _reach(noise: Noise, level: float) -> float:
    return NEAR_SIGMAS * float(np.sqrt(noise.variance(np.array(level))))
