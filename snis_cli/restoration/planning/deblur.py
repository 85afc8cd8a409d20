"""Choose the passes that undo a blur, a sampling or a learnt damage."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.engine.kde import GAUSSIANS, KernelDensity
from snis_cli.engine.scene import smooth_scene
from snis_cli.errors import SettingsError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.prior.degraded import degraded_examples, degraded_index
from snis_cli.prior.model import seen_through
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.gaussianise import gaussianised
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import (
    FEW_MISSING,
    Deconvolve,
    Denoise,
    Examples,
    KeepGrain,
    Pass,
    Plan,
    Regress,
)
from snis_cli.restoration.planning.example_fit import BOUND, PATCHES, UNFIT
from snis_cli.restoration.planning.presets import COLOUR_PATCH, EFFORTS, LEAST_GROUPED
from snis_cli.restoration.planning.registration import NoisyPlane
from snis_cli.restoration.settings import RestoreSettings

# No kernel is exact, so this much noise is always allowed for; and this much where none showed.
LEAST_SIGMA, UNSEEN_SIGMA = 0.002, 0.005
# Nats a patch by which the damaged examples must beat a smooth scene for their shapes to be used.
WELL_MATCHED = 1.0

# Keys serve a kernel that spreads by no more than this many pixels, and that fills this share of the area
# that a Gaussian of its spread would. A thin smear loses little, but only the loop can gather it.
WIDEST, COMPACT = 4.5, 0.6
# A key spans this many spreads of the scene, within these sides, and has at least this many pixels a side.
SPREADS, SIDES, FEWEST = 5.2, (6, 16), 4
# It is this much larger where larger examples recur more.
LARGER = 1.5
# Keys stay in the clusters of their values, which overlap, so this many more are tried.
MORE_CLUSTERS = 2
# Twins have a grain of their own, so their keys are smoother and less trusted.
PAIR_WIDTH, PAIR_SIGMA = 0.4, 0.02

STEPS = {"fast": 4, "default": 6, "best": 10}
# The loop's first sigma, its last as a multiple of the noise's, and the least that it ends on:
# with examples that are close, and with others.
MATCHED_SCHEDULE, DISTANT_SCHEDULE = (0.25, 2.0, 0.02), (0.15, 1.3, 0.01)
# The variance of a step's guess, over the square of its sigma.
GUESS_VARIANCE = 5.0
# Patches over each pixel in a step that only leads to another, or that only makes a pilot.
EARLY_OVERLAP, PILOT_OVERLAP = 4, 1.5


def sharpening(
    plan: Plan,
    sample: Observation,
    index: Index,
    settings: RestoreSettings,
    layout: Callable[[int, float], Layout],
) -> Plan:
    """`layout` lays patches of a size, so many over each pixel. Unfit examples get no passes."""
    if settings.method != "guided":
        raise SettingsError(f"--method {settings.method} undoes neither a PSF nor damaged twins; drop it")
    chooser, ratio = _Chooser(sample, settings, layout), 0.0
    if index is not builtin_index() and builtin_index().patch_sets[0].size <= min(sample.values.shape[-2:]):
        ratio = chooser.log_likelihood_ratio(index, plan.search)
    if ratio < -UNFIT:
        return replace(plan, examples=Examples("built-in", rejected=True))
    well_matched = ratio > WELL_MATCHED and index.patch_sets[0].redundant
    passes: list[Pass] = []
    if (well_matched or index.degraded is not None) and (regress := chooser.regressing(index)):
        if sample.missing.mean() > FEW_MISSING and not regress.learnt:
            passes.append(chooser.deconvolving(index, well_matched))
        passes.append(regress)
        clusters, gap = plan.search.clusters + MORE_CLUSTERS, plan.search.gap + MORE_CLUSTERS
        plan = replace(plan, search=replace(plan.search, clusters=clusters, gap=gap))
    else:
        passes.append(chooser.deconvolving(index, well_matched))
    if settings.strength < 1:
        passes.append(KeepGrain(1 - settings.strength))
    return replace(plan, passes=tuple(passes))


@dataclass(frozen=True)
class _Chooser:
    sample: Observation
    settings: RestoreSettings
    layout: Callable[[int, float], Layout]

    @cached_property
    def _plane(self) -> NoisyPlane:
        return NoisyPlane.of(gaussianised(self.sample, self.sample.filled))

    def _least_sigma(self, index: Index) -> float:
        return (
            PAIR_SIGMA if index.degraded is not None else LEAST_SIGMA if self.sample.noisy else UNSEEN_SIGMA
        )

    def log_likelihood_ratio(self, index: Index, search: Search) -> float:
        """Nats a patch by which the damaged examples beat a damaged scene that has no shapes."""
        plane, operator = self._plane, self.sample.operator
        patch_set = degraded_index(index, operator).patch_sets[0]
        prior = seen_through(patch_set, plane.stabiliser, plane.spectrum)
        degraded = prior.whitened(plane.patches(patch_set.size, PATCHES))
        # The errors of a rough fill are no sign that the examples are wrong.
        filling = float(np.mean(~self.sample.known)) * float(np.mean(np.diff(plane.values) ** 2))
        noise = plane.sigma**2 + self._least_sigma(index) ** 2 + filling
        smooth = smooth_scene(operator, patch_set.size, plane.spectrum).log_evidence(degraded, noise)
        ratios = KernelDensity(prior, search, GAUSSIANS)(degraded, noise).log_evidence - smooth
        return float(ratios.clip(-BOUND, BOUND).mean())

    def regressing(self, index: Index) -> Regress | None:
        """None if keys do not suit the kernel, or the examples are too small for them."""
        operator, learnt, effort = (
            self.sample.operator,
            index.degraded is not None,
            EFFORTS[self.settings.effort],
        )
        factor, (smallest, *others) = operator.factor, index.patch_sets
        area = 1 / float(np.sum(operator.footprint**2))
        suits = operator.spread <= WIDEST and area >= COMPACT * 4 * math.pi * operator.spread**2
        if not (learnt or suits):
            return None
        side = float(np.clip(SPREADS * operator.spread, *SIDES))
        size = float(max(round(side / factor), FEWEST))
        if not learnt and any(patch_set.nn_ratio < smallest.nn_ratio for patch_set in others):
            size = max(min(size * LARGER, SIDES[1] / factor), size)
        sizes = range(min(round(size), *self.sample.values.shape[-2:]), 1, -1)
        if (
            degraded := next(filter(None, (degraded_examples(index, operator, size) for size in sizes)), None)
        ) is None:
            return None
        sparse = Layout(degraded.size * factor, stride=factor * max(degraded.size // 2, 1))
        # A patch of the result must start where a pixel of the image does.
        stride = factor * max(round(degraded.size / math.sqrt(effort.overlap)), 1)
        return Regress(
            self.layout(degraded.size, effort.overlap) if factor == 1 else replace(sparse, stride=stride),
            sparse,
            learnt,
            PAIR_WIDTH if learnt else None,
            max(self.settings.strength, 1),
            self._least_sigma(index),
        )

    def deconvolving(self, index: Index, well_matched: bool) -> Deconvolve:
        sample, effort, strength = self.sample, EFFORTS[self.settings.effort], max(self.settings.strength, 1)
        channels, side = len(sample.values), min(sample.values.shape[-2:]) * sample.operator.factor
        first, multiple, least = MATCHED_SCHEDULE if well_matched else DISTANT_SCHEDULE
        last = max(multiple * strength * math.sqrt(sample.noise.variance(sample.filled).mean()), least)
        sigmas = np.geomspace(max(first, 2 * last), last, STEPS[self.settings.effort]).tolist()
        size, colour = index.patch_sets[0].size, self.layout(min(COLOUR_PATCH, side), EARLY_OVERLAP)
        if well_matched:
            each = Denoise("examples", (self.layout(size, EARLY_OVERLAP),), colour, (), 1)
            final = replace(each, layouts=(self.layout(size, effort.overlap),))
        else:
            early, late = (
                effort.groupings(sigma, channels) if side >= LEAST_GROUPED else ()
                for sigma in (sigmas[0], last)
            )
            each = Denoise("gaussians", (self.layout(size, PILOT_OVERLAP),), colour, early, 0)
            final = replace(each, groupings=late)
        return Deconvolve(tuple(sigmas), GUESS_VARIANCE, strength, self._least_sigma(index), each, final)
