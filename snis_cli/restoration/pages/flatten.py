"""Divide a page by its paper; and give the restored print its colour back."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels, significant
from snis_cli.damage.noise import Noise
from snis_cli.damage.surface import as_table
from snis_cli.diagnosis.estimator.estimate import estimate_noise
from snis_cli.engine.denoiser import NOISE_MAP_STEP
from snis_cli.patches import local_mean
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.pages.paper import Page
from snis_cli.restoration.pages.pencil import Sharpness, pencil

# Real wear differs from the simulated by this sigma, as a share of white, and by so many
# times the paper's grain.
LEAST_SIGMA, GRAINS = 0.04, 0.8
# Places along each side of a page at which that is given.
KNOTS = 5
# Pixels a side within which ink has one colour.
NEIGHBOURHOOD = 5
# Stains and print that shows through are brown: they absorb red, green and blue in this way, up to so much.
BROWN, BROWNEST = np.array([-3, -1, 4], np.float32) / np.sqrt(np.float32(26)), 0.2
# Any other colour is a mark, however pale: from the first strength, and wholly at the second.
COLOURED = (0.05, 0.1)
# Lenses and JPEG leave a fringe of colour round print, of up to this share of what it absorbs.
FRINGE = 0.3
# A mark with this share of the ink's contrast may have been meant.
LEGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Evened:
    """A plane with its paper at `white`. For the print it is also grey, with the ink at 0."""

    pixels: Pixels
    page: Page
    white: float
    for_print: bool
    nodata: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[: 2 if self.for_print else 3]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @property
    def alpha(self) -> Pixels | None:
        return getattr(self.pixels, "alpha", None)

    def absorbed(self, area: Area) -> Floats:
        """(rows, columns, channels): 0 on paper, and 1 on ink."""
        paper = np.moveaxis(self.page.at(self.page.paper, area), 0, 2)
        absorbed = 1 - np.atleast_3d(self.pixels[area]) / paper
        return np.asarray(absorbed / (1 - self.page.ink * self.for_print), np.float32)

    def marks(self, area: Area, mask: Pixels | None = None) -> Floats:
        """What is `absorbed`, with the channels first, and nothing where pixels are missing."""
        absorbed = self.absorbed(area)
        missing = ~np.isfinite(absorbed) | (np.atleast_3d(self.pixels[area]) == self.nodata).all(
            axis=2, keepdims=True
        )
        missing |= mask is not None and np.atleast_3d(mask[area]) != 0
        return np.moveaxis(np.where(missing, 0, absorbed.clip(-1, 2)), 2, 0)

    def __getitem__(self, area: Area, /) -> Floats:
        rows, columns = (slice(*span.indices(length)) for span, length in zip(area, self.shape, strict=False))
        absorbed = self.absorbed((rows, columns))
        values = self.white * (1 - (absorbed if len(self.shape) == 3 else absorbed.mean(axis=2)))
        if self.nodata is not None:
            values[(np.atleast_3d(self.pixels[area]) == self.nodata).all(axis=2)] = self.nodata
        return np.asarray(values)

    def finished(
        self, area: Area, mean: Floats, deviation: Floats, mask: Pixels | None, sharpness: Sharpness
    ) -> tuple[Floats, Floats]:
        """The restored print with the pencil, in the page's own channels, and no brighter than its paper."""
        outside, factor = mean == self.nodata, len(mean) // (area[0].stop - area[0].start)
        seen, ink = self.marks(area, mask), 1 - mean / self.white
        grey, type_area = seen.mean(axis=0), self.page.at(self.page.type_area, area)
        kept = pencil(seen, ink[::factor, ::factor], type_area, sharpness)
        ink = np.maximum(ink, enlarged(kept * grey, factor))
        if len(self.pixels.shape) == 3:
            ink = _recoloured(ink, enlarged(seen, factor))
            deviation = np.broadcast_to(deviation[..., None], ink.shape)
        mean = self.white * (1 - ink.clip(0, 1))
        mean[outside] = self.nodata or 0
        return mean, deviation

    def erased(self, area: Area, finished: Floats, printed: Bools) -> float:
        """The squared contrast of the marks that stood out from the grain, and of which little is left."""
        factor = len(finished) // (area[0].stop - area[0].start)
        seen = local_mean(self.marks(area).mean(axis=0), 3)
        left = 1 - np.atleast_3d(finished)[::factor, ::factor].mean(axis=2) / self.white
        least = np.maximum(LEGIBLE, 2 * self.page.at(self.page.grain, area) / (1 - self.page.ink))
        gone = (seen > least) & (local_mean(left, 3) < seen / 2) & printed[::factor, ::factor]
        return float(factor**2 * np.sum(seen[gone] ** 2))


def of_any_channel(mask: Pixels | None) -> Pixels | None:
    """The mask for grey print. One with channels comes only from Python, and is in memory."""
    if mask is None or len(mask.shape) == 2:
        return mask
    return cast(Array, np.asarray(mask[0 : mask.shape[0], 0 : mask.shape[1]]).any(axis=2))


def grain_of(evened: Evened, printed: Area) -> Noise:
    """How far the evened print may be from its examples."""
    page, white, part = evened.page, evened.white, evened[printed][None]
    # Strong noise is clipped on the paper's light side, which gave the grain.
    noise = estimate_noise(part, np.isfinite(part) & (part != evened.nodata), Noise("gaussian")).noise
    shown = (noise.sigma or 0) / white
    sigmas = np.hypot(LEAST_SIGMA, GRAINS * page.grain / (1 - page.ink))
    sigmas = np.maximum(sigmas, shown * noise.is_independent)
    rows, columns = (np.linspace(0, side - 1, KNOTS).round().astype(int) for side in sigmas.shape)
    sigmas = sigmas[np.ix_(rows, columns)]
    sigma = LEAST_SIGMA * NOISE_MAP_STEP ** round(
        np.log(np.median(sigmas) / LEAST_SIGMA) / np.log(NOISE_MAP_STEP)
    )
    field = as_table(sigmas / sigma, 2) if sigmas.max() > NOISE_MAP_STEP * sigmas.min() else None
    return Noise("gaussian", significant(sigma * white, 3), peak=white, black=0.0, field=field)


def _recoloured(restored: Floats, seen: Floats) -> Floats:
    """`restored` is what the grey print absorbs, and `seen` what the page did, with its channels first."""
    grey, ink = seen.mean(axis=0), restored.clip(0)
    tint = local_mean((seen - grey) * ink, NEIGHBOURHOOD)
    tint /= local_mean(np.maximum(grey, ink) * ink, NEIGHBOURHOOD) + 1e-3
    tint, colour = _less_brown(tint), _less_brown(local_mean(seen - grey, 3))
    strength = np.linalg.norm(colour, axis=0) - FRINGE * local_mean(ink, 2 * NEIGHBOURHOOD - 1)
    kept = np.interp(strength, COLOURED, (0, 1)).astype(np.float32)
    return np.asarray(kept * seen + (1 - kept) * ink * (1 + tint)).transpose(1, 2, 0)


def _less_brown(colours: Floats) -> Floats:
    brown = np.tensordot(BROWN, colours, 1).clip(-BROWNEST / 5, BROWNEST)
    return np.asarray(colours - BROWN[:, None, None] * brown)
