"""Passes that put back part of what was removed: grain, and flux."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.colour import from_opponent, to_opponent
from snis_cli.damage.surface import linear_basis
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import KeepFlux, KeepGrain

# Pixels a side of the square that gives a level.
AROUND = 9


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

    def cells(start: int, length: int) -> Floats:
        """They lie alike in every block."""
        knots = np.arange(start // step.side, (start + length) // step.side + 2) * step.side
        return linear_basis(np.arange(start, start + length), knots).astype(np.float32)

    down, across = map(cells, observation.origin, known.shape[-2:])
    flux = np.maximum(before.mean - dark, 0) + np.float32(1e-6)
    # Under speckle a dark field knows its own level as well as a bright one beside it does.
    weights = known / np.maximum(local_mean(flux, AROUND), flux / 2) if observation.noise.looks else known
    counted, estimated = (down.T @ (each * weights) @ across for each in (observation.values - dark, flux))
    factors = np.divide(counted, estimated, out=np.ones_like(counted), where=estimated > 0).clip(0)
    factors = down @ factors @ across.T
    return Estimate(dark + factors * flux, before.variance)
