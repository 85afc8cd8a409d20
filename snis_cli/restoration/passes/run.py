"""Follow a plan. The passes decide nothing, and only shrink their steps to fit a small block."""

import numpy as np

from snis_cli.errors import SnisError
from snis_cli.index.model import Index
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.deconvolve import deconvolve
from snis_cli.restoration.passes.denoise import denoise
from snis_cli.restoration.passes.exact_likelihood import weigh_examples
from snis_cli.restoration.passes.finish import keep_flux, keep_grain
from snis_cli.restoration.passes.regress import regress
from snis_cli.restoration.plan import Deconvolve, Denoise, ExactLikelihood, KeepFlux, KeepGrain, Plan, Regress


def run(plan: Plan, observation: Observation, index: Index, executor: Executor) -> Estimate:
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
