"""Missing pixels: a smooth first fill, then rounds of proposing from the fill and weighing what is known."""

import math

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.index.model import Scale
from snis_cli.noise.model import Noise
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Planes
from snis_cli.restoration.job import Job
from snis_cli.restoration.reweigh import Round, reweigh

# A pixel with nothing known within this distance lies inside a hole.
REACH = 4
MAX_RINGS = 10
# Known pixels that it takes to tell one example from another.
ENOUGH_KNOWN = 24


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
    return np.asarray(even.reshape(len(even) // 2, 2, -1, 2).mean(axis=(1, 3)))


def inpaint(plane: Floats, known: Bools, noise: Noise, noisy: bool, job: Job) -> Estimate:
    """Estimates every pixel that shares a patch with a missing one; the variance is infinite elsewhere."""
    scales = [scale for scale in job.index.scales if scale.size <= min(plane.shape)]
    largest, scales = scales[-1:], _useful(scales, float(known.mean()) * _clarity(plane[known], noise))
    guide = smooth_fill(plane, known)
    error = _fill_error(plane, known)
    reached = _near(known)
    rounds = job.effort.fill_rounds
    for number, factor in enumerate(np.geomspace(1.2, 0.35, rounds), 1):
        planes = Planes(np.where(known, plane, 0), known, guide, ~known & reached)
        estimate = reweigh(
            planes,
            noise,
            Round(scales if number == rounds else scales[-1:], factor * error, number == rounds),
            job,
        )
        guide = np.where(reached & (noisy | ~known), estimate.mean, guide)
    variance = np.where(reached, estimate.variance, plane[known].var())

    # Each ring of a hole is filled from the ring before it, as if that were known.
    for _ in range(MAX_RINGS):
        if reached.all():
            break
        guide, ring = smooth_fill(guide, reached), _near(reached) & ~reached
        planes = Planes(guide, reached, guide, ring)
        guide = np.where(ring, reweigh(planes, noise, Round(largest, error), job).mean, guide)
        reached |= ring
    return Estimate(guide if reached.all() else smooth_fill(guide, reached), variance)


def _clarity(values: Floats, noise: Noise) -> float:
    """What a noisy pixel tells, as a share of the four bits or so that count in a clean one."""
    variance = float(noise.variance(values.mean())) + 1e-12
    return min(math.log2(max(values.var() / variance, 1)) / 4, 1)


def _useful(scales: list[Scale], known_share: float) -> list[Scale]:
    """A larger patch costs far more. It pays if a smaller one sees too little, or recurs less."""
    useful = scales[:1]
    for scale in scales[1:]:
        starved = known_share * useful[-1].size ** 2 < ENOUGH_KNOWN
        if scale.examples_recur and (starved or scale.gap_ratio < useful[-1].gap_ratio):
            useful.append(scale)
    return useful


def _near(pixels: Bools) -> Bools:
    return np.asarray(local_mean(pixels.astype(np.float32), 2 * REACH + 1) > 0)


def _fill_error(plane: Floats, known: Bools) -> float:
    """The mean squared error of `smooth_fill` at known pixels hidden from it, noise included."""
    hidden = known & (np.random.default_rng(0).random(known.shape, np.float32) < 0.1)
    if not hidden.any() or (hidden == known).all():
        return 0.01
    return float(np.mean((smooth_fill(plane, known & ~hidden) - plane)[hidden] ** 2)) + 1e-5
