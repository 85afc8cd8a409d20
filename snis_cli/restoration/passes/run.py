"""Follow a plan. The passes decide nothing, and only shrink their steps to fit a small block."""

import numpy as np

from snis_cli.diagnosis.frame import bounding_box
from snis_cli.errors import SnisError
from snis_cli.index.model import Index
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.deconvolve import deconvolve
from snis_cli.restoration.passes.denoise import denoise
from snis_cli.restoration.passes.exact_likelihood import weigh_examples
from snis_cli.restoration.passes.finish import keep_flux, keep_grain
from snis_cli.restoration.passes.regress import regress
from snis_cli.restoration.passes.richardson_lucy import richardson_lucy
from snis_cli.restoration.plan import (
    Deconvolve,
    Denoise,
    ExactLikelihood,
    KeepFlux,
    KeepGrain,
    Plan,
    Regress,
    RichardsonLucy,
)

# Pixels a side in which every patch fits.
LEAST_SIDE = 32


def run(plan: Plan, observation: Observation, index: Index, executor: Executor) -> Estimate:
    """Only the part that holds the picture is worked on, so an empty surround costs and changes nothing."""
    if observation.outside is None:
        return _run(plan, observation, index, executor)
    inside, factor = ~np.asarray(observation.outside.all(axis=(0, 1))), observation.operator.factor
    shape = (*observation.values.shape[:2], *(side * factor for side in inside.shape))
    whole = Estimate(enlarged(observation.values, factor).copy(), np.zeros(shape, np.float32))
    if not inside.any():
        executor.advance(1)
        return whole
    rows, columns = (
        slice(
            start := max(min(span.start, length - LEAST_SIDE), 0),
            min(max(span.stop, start + LEAST_SIDE), length),
        )
        for span, length in zip(bounding_box(inside), inside.shape, strict=True)
    )
    part = _run(plan, observation.within((rows, columns)), index, executor)
    area = np.s_[
        ..., rows.start * factor : rows.stop * factor, columns.start * factor : columns.stop * factor
    ]
    whole.mean[area], whole.variance[area] = part.mean, part.variance
    return whole


def _run(plan: Plan, observation: Observation, index: Index, executor: Executor) -> Estimate:
    sweeps = sum(
        step.sweeps(*observation.values.shape[:2]) for step in plan.passes if hasattr(step, "sweeps")
    )
    context = Context(plan, observation, plan.examples.of(index), executor.part(sweeps))
    # Until a pass has estimated a pixel, its variance is infinite.
    estimate = Estimate(observation.filled, np.broadcast_to(np.float32(np.inf), observation.values.shape))
    for step in plan.passes:
        match step:
            case ExactLikelihood():
                estimate = weigh_examples(step, estimate, context)
            case Denoise():
                estimate = denoise(step, estimate, context)
            case Deconvolve():
                estimate = deconvolve(step, estimate, context)
            case RichardsonLucy():
                estimate = richardson_lucy(step, context)
            case Regress():
                estimate = regress(step, estimate, context)
            case KeepFlux():
                estimate = keep_flux(step, estimate, observation)
            case KeepGrain():
                estimate = keep_grain(step, estimate, observation)
    if not np.isfinite(estimate.mean).all() or np.isnan(estimate.variance).any():
        raise SnisError(
            "the estimate is not a number; check the noise flags or your likelihood, or report it"
        )
    return Estimate(estimate.mean, observation.variance_where_unknown(estimate.variance))
