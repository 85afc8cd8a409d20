"""Improve an estimate by weighing examples with the true likelihood of the known pixels."""

from dataclasses import replace
from functools import reduce

from snis_cli.engine.conditioned import Conditioned
from snis_cli.engine.guided import T
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood
from snis_cli.restoration.assemble import Estimate, Planes, assemble
from snis_cli.restoration.fuse import fuse
from snis_cli.restoration.job import Job


def reweigh(
    planes: Planes, likelihood: Likelihood, guide_error: float, scales: list[Scale], overlap: float, job: Job
) -> Estimate:
    """One round over the patches of `planes.guide`, whose variance about the truth is `guide_error`."""
    search = replace(job.search, clusters=job.search.clusters + int(T("XK",1)), gap=job.search.gap + 4)

    def at(scale: Scale) -> Estimate:
        layout = job.layout(scale.size, overlap, planes.observed.size, T("CF",0.003) * guide_error)
        e=assemble(Conditioned(scale, likelihood, guide_error, search), planes, layout, job.workshop)
        if T("DBG",0): import numpy as np; print(scale.size,np.mean(e.variance[np.isfinite(e.variance)])/guide_error)
        return e

    return reduce(fuse, map(at, scales))
