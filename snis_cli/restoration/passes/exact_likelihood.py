"""The `ExactLikelihood` pass: inpainting, very few photons, a user's likelihood, and the paper's methods."""

from dataclasses import replace
from functools import reduce

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.noise import Noise
from snis_cli.engine.kde_masked import MaskedKernelDensity
from snis_cli.engine.masked import MaskedGaussians
from snis_cli.engine.posterior import Engine
from snis_cli.engine.snis.baselines import Exact, Uniform
from snis_cli.engine.snis.sampler import Sampler
from snis_cli.restoration.assemble import Estimate, Layout, Planes, assemble
from snis_cli.restoration.interpolate import within_reach
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.fuse import MATCHED_VARIANCE_SHARE, fuse
from snis_cli.restoration.plan import ExactLikelihood

# A pilot is further from an example than from the truth: by this factor in variance, and at least this.
PILOT_FACTOR, LEAST_PILOT_ERROR = 2.0, 1e-5
# Clusters proposed from a pilot may lag by this many nats more than those proposed from the observation.
PILOT_SLACK = 2.0


def weigh_examples(step: ExactLikelihood, before: Estimate, context: Context) -> Estimate:
    def of_plane(at: tuple[int, ...]) -> Estimate:
        values, known = context.observation.values[at], context.observation.known[at]
        mean, variance = before.mean[at], before.variance[at]
        missing = context.observation.missing[at]
        if not known.any() or (step.pixels != "all" and not missing.any()):
            return Estimate(mean, variance)
        reached = within_reach(known)
        if step.pixels == "holes":
            return Estimate(_fill_inward(step, mean, reached, missing, at[0], context), variance)
        if context.plan.budget:  # The paper's methods use no pilot, and draw in holes too.
            reached[...] = True
        error = (
            step.pilot_error or PILOT_FACTOR * float(variance[np.isfinite(variance)].sum()) / variance.size
        )
        wanted = missing & reached if step.pixels == "missing" else None
        planes = Planes(values, None if known.all() else known, mean, wanted)
        after = _weighed(step, planes, max(error, LEAST_PILOT_ERROR), context)
        if step.engine == "gaussians":  # That variance is a missing pixel's; a known one has its own say too.
            noise = context.observation.noise.variance(after.mean)
            np.copyto(
                after.variance,
                1 / (1 / after.variance + 1 / (noise + 1e-12)),
                where=known & np.isfinite(after.variance),
            )
        changed = ~np.isinf(after.variance) & reached & (context.observation.noisy | ~known)
        after = Estimate(np.where(changed, after.mean, mean), np.where(changed, after.variance, variance))
        return _blended(Estimate(mean, variance), after, step.share)

    return Estimate.gathered(before.mean.shape, of_plane)


def _blended(before: Estimate, after: Estimate, share: float | None) -> Estimate:
    if share == 1:
        return after
    variance = np.where(np.isfinite(before.variance), before.variance, after.variance)
    if share is None:
        return fuse(Estimate(before.mean, variance), after)
    return Estimate(
        before.mean + share * (after.mean - before.mean), (1 - share) * variance + share * after.variance
    )


def _fill_inward(
    step: ExactLikelihood, plane: Floats, reached: Bools, missing: Bools, channel: int, context: Context
) -> Floats:
    """Each ring of a hole is filled from the last, as if that were known. The far inside stays smooth."""
    filled_from = context.observation.smoothly_filled
    for _ in range(step.rings):
        if not (missing & ~reached).any():
            return plane
        plane, ring = filled_from(plane, reached, channel), within_reach(reached) & ~reached & missing
        filled = _weighed(step, Planes(plane, reached, plane, ring), step.pilot_error or 0, context)
        plane, reached = np.where(ring, filled.mean, plane), reached | ring
    return filled_from(plane, reached, channel)


def _weighed(step: ExactLikelihood, planes: Planes, pilot_error: float, context: Context) -> Estimate:
    def at(layout: Layout) -> Estimate:
        engine = _engine(step, layout, pilot_error, context)
        return assemble(
            engine, planes, layout, context.executor, None if context.plan.budget else pilot_error
        )

    estimate = reduce(fuse, map(at, step.layouts))
    if step.engine == "examples":
        estimate.variance[...] *= MATCHED_VARIANCE_SHARE
    return estimate


def _engine(step: ExactLikelihood, layout: Layout, pilot_error: float, context: Context) -> Engine:
    plan, observation, patch_set = context.plan, context.observation, context.patch_set(layout.size)
    noise = observation.noise if observation.noisy else Noise("none")
    likelihood = (step.own_likelihood and observation.own_likelihood) or noise
    search = replace(plan.search, gap=plan.search.gap + PILOT_SLACK)
    if step.engine == "examples":
        return MaskedKernelDensity(patch_set, likelihood, pilot_error, search, correct=step.smoothed)
    if step.engine == "gaussians":
        return MaskedGaussians(patch_set, noise, pilot_error, search)
    assert plan.budget is not None
    if step.engine == "paper":
        return Sampler(patch_set, likelihood, plan.budget, layout.centres, plan.seed)
    if step.engine == "uniform":
        return Uniform(patch_set, likelihood, plan.budget.samples, plan.seed)
    return Exact(patch_set, likelihood)
