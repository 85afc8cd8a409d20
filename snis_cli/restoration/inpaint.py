"""Missing pixels: a smooth first fill, then rounds of proposing from the fill and weighing what is known."""

import math

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.index.model import Scale
from snis_cli.noise.model import Noise
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Planes
from snis_cli.restoration.even import EvenNoise
from snis_cli.restoration.job import Job, Problem
from snis_cli.restoration.reweigh import Round, reweigh
from snis_cli.restoration.survey import UNFIT_FILL, fitting_scales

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


def inpaint(problem: Problem, job: Job) -> Estimate:
    """Estimates every pixel that shares a patch with a missing one; the variance is infinite elsewhere."""
    plane, known, noise = problem.image, problem.known, problem.noise
    guide, error, reached = smooth_fill(plane, known), _fill_error(plane, known), _near(known)
    scales = fitting_scales(guide, EvenNoise(math.sqrt(error)), job, unfit=UNFIT_FILL)
    useful = _useful(scales, float(known.mean()) * _clarity(plane[known], noise))
    *early, last = error * np.geomspace(1.2, 0.35, job.effort.fill_rounds)
    for plan in [
        *(Round(useful[-1:], float(guess), final=False) for guess in early),
        Round(useful, float(last)),
    ]:
        estimate = reweigh(Planes(plane, known, guide, ~known & reached), noise, plan, job)
        guide = np.where(reached & (problem.noisy | ~known), estimate.mean, guide)
    variance = np.where(reached, estimate.variance, plane[known].var())
    return Estimate(_fill_inward(guide, reached, noise, Round(scales[-1:], error), job), variance)


def _fill_inward(plane: Floats, reached: Bools, noise: Noise, plan: Round, job: Job) -> Floats:
    """Each ring of a hole is filled from the last, as if that were known. The far inside stays smooth."""
    # Clusters that are only Gaussians carry nothing further into a hole than the smooth fill does.
    for _ in range(MAX_RINGS if plan.scales[0].examples_recur else 0):
        if reached.all():
            return plane
        plane, ring = smooth_fill(plane, reached), _near(reached) & ~reached
        plane = np.where(ring, reweigh(Planes(plane, reached, plane, ring), noise, plan, job).mean, plane)
        reached = reached | ring
    return smooth_fill(plane, reached)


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
