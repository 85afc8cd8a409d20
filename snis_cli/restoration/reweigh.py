"""Improve an estimate by weighing examples with the true likelihood of the known pixels."""

from dataclasses import dataclass, replace
from functools import reduce

from snis_cli.engine.conditioned import Conditioned
from snis_cli.engine.masked import MaskedGaussians
from snis_cli.engine.posterior import Engine
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood
from snis_cli.noise.model import Noise
from snis_cli.restoration.assemble import Estimate, Planes, assemble
from snis_cli.restoration.denoise import CLOSE_VARIANCE_SHARE
from snis_cli.restoration.fuse import fuse
from snis_cli.restoration.job import Job


@dataclass(frozen=True)
class Round:
    scales: list[Scale]
    guide_error: float
    """The variance of the guide about the truth."""
    final: bool = True
    """Other rounds only make a guide, so fewer patches do."""


def reweigh(planes: Planes, likelihood: Likelihood, plan: Round, job: Job) -> Estimate:
    def at(scale: Scale) -> Estimate:
        search = replace(job.search, gap=job.search.gap + 2)
        engine: Engine
        if planes.known is not None and isinstance(likelihood, Noise) and not scale.examples_recur:
            engine = MaskedGaussians(scale, likelihood, plan.guide_error, search)
        else:
            engine = Conditioned(scale, likelihood, plan.guide_error, search, correct=plan.final)
        overlap = job.effort.overlap * (0.8 if plan.final else 0.25)
        layout = job.layout(scale.size, overlap, planes.observed.size, plan.guide_error)
        estimate = assemble(engine, planes, layout, job.workshop)
        if scale.examples_recur:
            estimate.variance[...] *= CLOSE_VARIANCE_SHARE
        return estimate

    return reduce(fuse, map(at, plan.scales))
