"""Passes that put back part of what was removed: grain, and flux."""

import math

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.colour import from_opponent, to_opponent
from snis_cli.damage.surface import linear_basis
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import KeepFlux, KeepGrain

# Pixels a side of the square that gives a level: wide enough that a pixel's own speckle has little say.
AROUND = 7
# Each tone of a cell counts so many more pixels as already right; and overlapping cells take so many rounds.
PRIOR_PIXELS, ROUNDS = 5, 2


def keep_grain(step: KeepGrain, before: Estimate, observation: Observation) -> Estimate:
    """Under an operator, the grain is what the estimate leaves unexplained of the observation."""
    factor = observation.operator.factor
    shares = np.array([step.share] + [step.colour_share] * (len(before.mean) - 1), np.float32)[
        :, None, None, None
    ]
    grain = (observation.values - observation.operator.shown(before.mean)) * observation.known
    kept = enlarged(from_opponent(shares * to_opponent(grain)), factor)
    variance = np.mean(shares**2) * observation.noise.variance(before.mean).astype(np.float32)
    return Estimate(before.mean + kept, before.variance + variance * enlarged(observation.known, factor))


def keep_flux(step: KeepFlux, before: Estimate, observation: Observation) -> Estimate:
    """Overlapping cells, whose weights sum to 1 at each pixel, are each scaled to their photons."""
    dark, known = np.float32(observation.noise.offset or 0), observation.known
    if observation.noise.looks:  # A reflector's light is not its clutter's.
        known = known & ~observation.beyond_speckle(before.mean)

    def cells(start: int, length: int) -> Floats:
        """They lie alike in every block."""
        knots = np.arange(start // step.side, (start + length) // step.side + 2) * step.side
        return linear_basis(np.arange(start, start + length), knots).astype(np.float32)

    down, across = map(cells, observation.origin, known.shape[-2:])
    flux = np.maximum(before.mean - dark, 0) + np.float32(1e-6)
    light = (observation.values - dark) * known
    if not observation.noise.looks:
        counted, estimated = (down.T @ each @ across for each in (light, flux * known))
        factors = np.divide(counted, estimated, out=np.ones_like(counted), where=estimated > 0).clip(0)
        return Estimate(dark + flux * (down @ factors @ across.T), before.variance)
    tones = local_mean(np.log(flux), AROUND)
    grid = _BilateralGrid(tones, down, across)
    prior = PRIOR_PIXELS * np.exp(grid.knots)[:, None, None]
    counted = grid.splat(light).clip(0) + prior
    for _ in range(ROUNDS):
        flux *= grid.slice(counted / (grid.splat(flux * known) + prior))
    return Estimate(dark + flux, before.variance)


class _BilateralGrid:
    """Cells that are split by tone, so that a dark field is not summed with a bright one beside it.

    After Chen, Paris and Durand. The knots lie at whole `tones`, and weights are linear between them.
    """

    def __init__(self, tones: Floats, down: Floats, across: Floats) -> None:
        below = np.floor(tones)
        self.knots = np.arange(below.min(), below.max() + 2, dtype=np.float32)
        self._down, self._across, self._upper = down, across, tones - below
        *leading, rows, columns = tones.shape
        self._shape, self._area = (*leading, len(self.knots), rows, columns), rows * columns
        layers = np.arange(math.prod(leading)).reshape(*leading, 1, 1) * len(self.knots)
        layers = layers + (below - self.knots[0]).astype(np.intp)
        self._places = layers * self._area + np.arange(self._area).reshape(rows, columns)

    def splat(self, values: Floats) -> Floats:
        """Their sums, (..., tones, cells down, cells across)."""
        layers, upper = np.zeros(math.prod(self._shape), np.float32), values * self._upper
        layers[self._places], layers[self._area :][self._places] = values - upper, upper
        return self._down.T @ layers.reshape(self._shape) @ self._across

    def slice(self, grid: Floats) -> Floats:
        """Its value at each pixel."""
        layers = (self._down @ grid @ self._across.T).ravel()
        lower = layers[self._places]
        return np.asarray(lower + self._upper * (layers[self._area :][self._places] - lower))
