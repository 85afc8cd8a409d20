"""The default method: which steps an image goes through, by its noise and its missing pixels."""

from dataclasses import replace
from functools import partial

import numpy as np

from snis_cli.noise.correlation import is_correlated
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Planes
from snis_cli.restoration.denoise import denoise
from snis_cli.restoration.inpaint import inpaint
from snis_cli.restoration.job import Job, Problem
from snis_cli.restoration.reweigh import Round, reweigh
from snis_cli.restoration.survey import scales_within

# With fewer photons than this at white, the exact likelihood adds to what the transform finds.
FEW_PHOTONS = 8
EXACT_SHARE = 0.75
# With less than this share of its neighbours missing, a pixel is best denoised as if none were.
FEW_MISSING = 0.08


def restore_guided(problem: Problem, job: Job) -> Estimate:
    if problem.own_likelihood:
        return problem.by_channel(partial(_under_own_likelihood, job=job))
    if problem.known.all():
        return _whole(problem, job)
    filled = problem.by_channel(partial(inpaint, job=job))
    return _denoise_filled(problem, filled, job) if problem.noisy else filled


def _denoise_filled(problem: Problem, filled: Estimate, job: Job) -> Estimate:
    """Filling has weighed close examples already. Elsewhere the steps for a whole image add to it."""
    known_share = local_mean(np.atleast_3d(problem.known).mean(axis=2, dtype=np.float32), 15)
    known_share = known_share.reshape(known_share.shape + (1,) * (filled.mean.ndim - 2))
    estimated = np.isfinite(filled.variance)
    done = estimated & (known_share < 1 - FEW_MISSING) & job.index.scales[0].examples_recur
    if estimated.all() and done.mean() > 0.98:
        return filled
    # Filled pixels carry no noise. Stretching that of the known ones keeps its variance what the model says.
    stretch = problem.known / np.sqrt(np.maximum(known_share, 0.1))
    whole = _whole(replace(problem, image=filled.mean + stretch * (problem.image - filled.mean)), job)
    variance = np.where(estimated & (done | ~problem.known), filled.variance, whole.variance)
    return Estimate(np.where(done, filled.mean, whole.mean), variance)


def _whole(problem: Problem, job: Job) -> Estimate:
    image, noise = problem.image, problem.noise
    result = denoise(image, noise, job)
    estimate = result.estimate
    if image.ndim == 3:
        return estimate
    if (
        noise.counts_photons
        and result.close_sizes
        and not is_correlated(noise.lags)
        and noise.counts(np.array(1.0)) < FEW_PHOTONS
    ):
        scales = [scale for scale in job.index.scales if scale.size in result.close_sizes]
        error = 2 * float(estimate.variance.mean())
        exact = reweigh(Planes(image, guide=estimate.mean), noise, Round(scales, error), job)
        return Estimate(estimate.mean + EXACT_SHARE * (exact.mean - estimate.mean), exact.variance)
    return estimate


def _under_own_likelihood(problem: Problem, job: Job) -> Estimate:
    """The nearest built-in noise gives the guide, and the user's likelihood the weights."""
    nearest = replace(problem, own_likelihood=None, noise=problem.noise.widened(1e-6))
    guide = restore_guided(nearest, job)
    planes = Planes(problem.image, None if problem.known.all() else problem.known, guide.mean)
    scales = scales_within(job.index.scales, problem.image)
    error = 2 * float(guide.variance.mean()) + 1e-5
    return reweigh(planes, problem.likelihood, Round(scales, error), job)
