"""Improve an estimate by weighing examples with the true likelihood of the known pixels."""

from dataclasses import dataclass, replace
from functools import reduce

from snis_cli.engine.conditioned import Conditioned
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood
from snis_cli.restoration.assemble import Estimate, Planes, assemble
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
        # Examples that only share statistics with each other are as well stood for by a few.
        examples = job.search.examples // (1 if scale.examples_recur or job.settings.samples else 32)
        search = replace(job.search, examples=examples, gap=job.search.gap + 2)
        engine = Conditioned(scale, likelihood, plan.guide_error, search, correct=plan.final)
        overlap = job.effort.overlap * (0.8 if plan.final else 0.25)
        layout = job.layout(scale.size, overlap, planes.observed.size, plan.guide_error)
        return assemble(engine, planes, layout, job.workshop)

    return reduce(fuse, map(at, plan.scales))
