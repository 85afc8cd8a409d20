"""Missing pixels: a smooth first fill, then rounds of proposing from the fill and weighing what is known."""

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.engine.guided import T
from snis_cli.noise.likelihood import Likelihood
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Planes
from snis_cli.restoration.job import Job
from snis_cli.restoration.reweigh import reweigh

# A pixel with nothing known within this distance lies inside a hole.
REACH = 4
MAX_RINGS = 10


def smooth_fill(plane: Floats, known: Bools) -> Floats:
    """Missing pixels as the mean of the nearest known ones, looking twice as far until there are some."""

    def pulled(sums: Floats, weights: Floats) -> Floats:
        sums, weights = _blur(sums), _blur(weights)
        if weights.min() > 1e-3 or sums.size == 1:
            return np.asarray(sums / weights)
        coarse = pulled(_halve(sums), _halve(weights)).repeat(2, axis=0).repeat(2, axis=1)
        trust = 0.03 * weights.max()
        return np.asarray((sums + trust * _blur(coarse[: len(sums), : sums.shape[1]])) / (weights + trust))

    return np.where(known, plane, pulled(np.where(known, plane, 0), known.astype(np.float32)))


def _blur(plane: Floats) -> Floats:
    for _ in range(2):
        padded = np.pad(plane, ((1, 1), (0, 0)), mode="edge")
        plane = (0.5 * plane + 0.25 * (padded[:-2] + padded[2:])).T
    return plane


def _halve(plane: Floats) -> Floats:
    even = np.pad(plane, [(0, length % 2) for length in plane.shape], mode="edge")
    return np.asarray(even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def inpaint(plane: Floats, known: Bools, likelihood: Likelihood, noisy: bool, job: Job) -> Estimate:
    """Estimates every pixel that shares a patch with a missing one; the variance is infinite elsewhere."""
    scales = [scale for scale in job.index.scales if scale.size <= min(plane.shape)]
    guide = smooth_fill(plane, known)
    error = _fill_error(plane, known)
    reached = _near(known)
    rounds = job.effort.fill_rounds
    for number, factor in enumerate(np.geomspace(T("G0",2), T("G1",0.5), rounds), 1):
        overlap = job.effort.overlap * (T("OL",1) if number == rounds else T("OE",0.4))
        planes = Planes(np.where(known, plane, 0), known, guide, ~known & reached)
        estimate = reweigh(planes, likelihood, factor * error, scales, overlap, job)
        guide = np.where(reached & (noisy | ~known), estimate.mean, guide)
    variance = np.where(reached, estimate.variance, plane[known].var())

    # Each ring of a hole is filled from the ring before it, as if that were known.
    for _ in range(MAX_RINGS):
        if reached.all():
            break
        guide, ring = smooth_fill(guide, reached), _near(reached) & ~reached
        planes = Planes(guide, reached, guide, ring)
        guide = np.where(ring, reweigh(planes, likelihood, error, scales[-1:], job.effort.overlap, job).mean, guide)
        reached |= ring
    return Estimate(guide if reached.all() else smooth_fill(guide, reached), variance)


def _near(pixels: Bools) -> Bools:
    return np.asarray(local_mean(pixels.astype(np.float32), 2 * REACH + 1) > 0)


def _fill_error(plane: Floats, known: Bools) -> float:
    """The mean squared error of `smooth_fill` at known pixels hidden from it, noise included."""
    hidden = known & (np.random.default_rng(0).random(known.shape, np.float32) < 0.1)
    if not hidden.any() or (hidden == known).all():
        return 0.01
    return float(np.mean((smooth_fill(plane, known & ~hidden) - plane)[hidden] ** 2)) + 1e-5
