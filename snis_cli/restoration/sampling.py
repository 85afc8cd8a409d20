"""The paper's method and its two references, on a whole image."""

import numpy as np

from snis_cli.engine.paper import Budget, Sampler
from snis_cli.engine.posterior import Engine
from snis_cli.engine.reference import Exact, Uniform
from snis_cli.errors import SettingsError
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood
from snis_cli.noise.model import Noise
from snis_cli.restoration.assemble import Estimate, Layout, Planes, assemble
from snis_cli.restoration.job import Job, Problem
from snis_cli.restoration.settings import RestoreSettings

STRIDE = 2
# One patch's probes and draws are in memory together; this many pixels of them take about 1 GB.
MOST_VALUES = 40_000_000


def restore_sampled(problem: Problem, job: Job) -> Estimate:
    """Patches of the index's smallest size, plainly averaged; colour goes channel by channel."""
    scale, settings = job.index.scales[0], job.settings
    engine = _engine(scale, problem.likelihood if problem.noisy else Noise("none"), settings)
    centres = settings.estimate == "center"
    layout = Layout(scale.size, stride=1 if centres else settings.stride or STRIDE, centres=centres)

    def solve(plane: Problem) -> Estimate:
        known = None if plane.known.all() else plane.known
        wanted = None if problem.noisy else ~plane.known
        estimate = assemble(engine, Planes(plane.image, known, wanted=wanted), layout, job.workshop)
        if wanted is None:
            return estimate
        return Estimate(np.where(wanted, estimate.mean, plane.image), np.where(wanted, estimate.variance, 0))

    return problem.by_channel(solve)


def _engine(scale: Scale, likelihood: Likelihood, settings: RestoreSettings) -> Engine:
    usual = Budget()
    if settings.method == "exact":
        return Exact(scale, likelihood)
    if settings.method == "uniform":
        return Uniform(scale, likelihood, settings.samples or usual.total, settings.seed)
    budget = Budget(
        settings.probes or usual.probes,
        settings.samples or usual.samples,
        settings.iterations or usual.iterations,
    )
    most = MOST_VALUES // scale.size**2
    if budget.probes + budget.samples > most:
        raise SettingsError(
            f"--probes and --samples add up to over {most}; lower them and raise --iterations, "
            "or use --method exact"
        )
    return Sampler(scale, likelihood, budget, settings.estimate == "center", settings.seed)
