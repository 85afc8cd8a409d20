"""Improve an estimate by weighing examples with the true likelihood of the known pixels."""

from dataclasses import dataclass, replace
from functools import reduce

from snis_cli.engine.conditioned import Conditioned
from snis_cli.engine.guided import T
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
        examples = job.search.examples // (1 if scale.examples_recur or job.settings.samples else int(T("LD",32)))
        search = replace(job.search, examples=examples, clusters=job.search.clusters + int(T("XK",0)), gap=job.search.gap + T("XG",2))
        engine = Conditioned(scale, likelihood, plan.guide_error, search, correct=plan.final or bool(T("CA",0)))
        overlap = job.effort.overlap * (T("OL",0.6) if plan.final else T("OE",0.25))
        layout = job.layout(scale.size, overlap, planes.observed.size, plan.guide_error)
        return assemble(engine, planes, layout, job.workshop)

    return reduce(fuse, map(at, plan.scales))
