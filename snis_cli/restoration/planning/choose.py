"""Choose the passes for an image, from its damage and from a survey of the examples."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.engine.snis.sampler import Budget
from snis_cli.errors import SettingsError
from snis_cli.index.model import Index, PatchSet
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.gaussianise import Gaussianised, gaussianised, known_share
from snis_cli.restoration.interpolate import blurred, fill_error, halved, within_reach
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import (
    FEW_MISSING,
    Denoise,
    ExactLikelihood,
    Examples,
    KeepFlux,
    KeepGrain,
    Pass,
    Plan,
)
from snis_cli.restoration.planning.deblur import sharpening
from snis_cli.restoration.planning.example_fit import Findings, survey, survey_fill
from snis_cli.restoration.planning.presets import (
    COLOUR_PATCH,
    EFFORTS,
    LEAST_GROUPED,
    LEAST_HALVED,
    SITE_PATCH,
    Effort,
)
from snis_cli.restoration.settings import RestoreSettings

# A small image costs little more with this many patches than with few: preparing clusters dominates.
AFFORDABLE_PATCHES = 300
# The paper's distance between patches.
PAPER_STRIDE = 2
# One patch's probes and draws are in memory together; this many pixels of them take about 1 GB.
MOST_VALUES = 40_000_000

# Weighing has this share of denoising's patches, and of those fewer again where it only makes a pilot.
WEIGH_OVERLAP, PILOT_OVERLAP = 0.8, 0.25
# The error of the pilot in the first round of filling and in the last, over that of a smooth fill.
FIRST_ERROR, LAST_ERROR = 1.2, 0.35
# Known pixels that it takes to tell one example from another, and the bits that count in a clean one.
ENOUGH_KNOWN, PIXEL_BITS = 24, 4
# Examples that recur carry shapes this many rings into a hole. Gaussians do no better than a smooth fill.
RINGS = 10
# With fewer photons than this at white, the exact likelihood takes this share from the stabilised estimate.
FEW_PHOTONS, EXACT_SHARE = 8, 0.75
# With fewer than these, small patches only mislead, if large ones have a novelty under this.
FEWEST_PHOTONS, FAMILIAR = 3, 0.3
# The share of examples that are not close to the image, but know something of it.
DISTANT_SHARE = 0.5
# Under this many photons a pixel, a prior would dim the picture. Cells of so many photons set that right.
DIM_PHOTONS, CELL_PHOTONS = 1.0, 2000
# Lone photons are far from Gaussian, so pixels are binned up to this rate, at most so often.
BINNED_PHOTONS, MOST_BINNING = 0.5, 4
# Channels show different things if their differences hold this share of the brightness's detail.
# Taking the detail keeps this share of white noise's variance.
UNRELATED, DETAIL_GAIN = 0.5, 41 / 64
# Noise is restored at half size too if means of 2 x 2 pixels keep a share of it between these. White
# noise keeps 1/4; and the coarsest is no longer told from the picture there.
CORRELATED = (0.45, 0.8)


def choose(sample: Observation, index: Index, settings: RestoreSettings, whole: bool, complete: bool) -> Plan:
    """`sample` is the `whole` image, or windows of it; if `complete`, no pixel is missing beyond them."""
    effort = EFFORTS[settings.effort]
    search = replace(effort.search, examples=settings.samples or effort.search.examples)
    plan = Plan(Examples.given(index), (), search, seed=settings.seed)
    if index.degraded is not None or not sample.operator.is_identity:
        return sharpening(plan, sample, index, settings, _Chooser(sample, settings, effort).layout)
    missing = not ((whole or complete) and not sample.missing.any())
    if not (sample.noisy or missing) or not sample.known.any() or (whole and sample.is_constant):
        return plan
    if settings.method != "guided":
        plan = _paper_plan(plan, sample, index.patch_sets[0].size, settings)
        return replace(plan, passes=plan.passes + _grain(sample, settings))

    chooser, known = _Chooser(sample, settings, effort), 1 - sample.missing.mean()
    brightness, error = sample.filled.mean(axis=0), fill_error(sample.values[0, 0], sample.known[0, 0])
    findings, examples = None, None
    if known < 1 - FEW_MISSING or not sample.noisy:
        examples = survey_fill(brightness[0], math.sqrt(error), index, search)
    if sample.noisy:
        noisy = gaussianised(sample, sample.filled, max(settings.strength, 1))
        findings = survey(noisy, index, search, examples)
        examples = findings.examples
    assert examples is not None
    patch_sets = sample.patch_sets_within(examples.of(index))
    passes: list[Pass] = []
    # Where pixels are missing all over, filling weighs close examples everywhere, which leaves no noise.
    sparse = whole and known < 1 and np.mean(known_share(sample) < 1 - FEW_MISSING) > 1 - FEW_MISSING / 4
    filled_only = bool(sparse and patch_sets[0].redundant and sample.noisy)
    if missing:
        passes += chooser.filling(patch_sets, error, "all" if filled_only else "missing", whole)
    if findings and not filled_only:
        passes += chooser.denoising(
            findings, noisy, patch_sets, keeps_filled=missing and patch_sets[0].redundant
        )
    if sample.own_likelihood:
        share = 1 if findings and (findings.well_matched or filled_only) else None
        passes.append(replace(chooser.weighing(patch_sets), own_likelihood=True, share=share))
    if sample.noise.counts_photons and not (findings and findings.well_matched):
        passes += _flux(sample)
    if findings and not (
        findings.well_matched or patch_sets[0].redundant or missing or sample.own_likelihood
    ):
        plan = replace(plan, search=effort.pilot_search)
    return replace(plan, examples=examples, passes=(*passes, *_grain(sample, settings)))


def _grain(sample: Observation, settings: RestoreSettings) -> tuple[Pass, ...]:
    return (KeepGrain(1 - settings.strength),) if settings.strength < 1 and sample.noisy else ()


def _flux(sample: Observation) -> list[Pass]:
    level = float(sample.values.mean(where=sample.known)) - (sample.noise.offset or 0)
    photons = level / (sample.noise.gain or 1)
    return [KeepFlux(math.ceil(math.sqrt(CELL_PHOTONS / photons)))] if 0 < photons < DIM_PHOTONS else []


def _binning(sample: Observation) -> int:
    """Judged by the rate that the average photon came from, so that a few bright stars stay sharp."""
    if not (sample.noise.counts_photons and sample.noise.is_independent):
        return 0
    counts = sample.noise.counts(sample.values[sample.known].astype(np.float64))
    rate = max(float(counts @ (counts - 1)) / max(float(counts.sum()), 1), float(counts.mean()), 1e-9)
    return int(np.clip(math.ceil(math.log(BINNED_PHOTONS / rate, 4)), 0, MOST_BINNING))


def _colours(noisy: Gaussianised) -> str:
    """Channels are restored together if they share their detail, or their noise."""
    if (
        len(noisy.planes) == 1
        or len(set(noisy.spectra)) > 1
        or not np.allclose(noisy.sigmas, noisy.sigmas[0])
    ):
        return "opponent"
    coarse = halved(halved(noisy.planes[:, 0]))
    noise = noisy.sigmas[0] ** 2 / 16 * DETAIL_GAIN
    detail = np.maximum(np.mean((coarse - blurred(coarse)) ** 2, axis=(1, 2)) - noise, 0)
    return "separate" if detail[1:].mean() > UNRELATED * detail[0] + noise / 2 else "opponent"


def _is_correlated(noisy: Gaussianised) -> bool:
    shares = [spectrum.halved()[1] for spectrum in noisy.spectra]
    return CORRELATED[0] < max(shares) < CORRELATED[1]


@dataclass(frozen=True)
class _Chooser:
    sample: Observation
    settings: RestoreSettings
    effort: Effort

    def layout(self, size: int, overlap: float) -> Layout:
        """About `overlap` patches over each pixel, and more where that comes almost free."""
        pixels = math.prod(self.sample.values.shape[-2:])
        spacing = min(size * size / overlap, pixels * size / 8 / (AFFORDABLE_PATCHES * overlap))
        return Layout(size, max(round(spacing), 1), self.settings.stride, self.settings.estimate == "center")

    def weighing(self, patch_sets: list[PatchSet], overlap: float = WEIGH_OVERLAP) -> ExactLikelihood:
        layouts = tuple(
            self.layout(patch_set.size, overlap * self.effort.overlap) for patch_set in patch_sets
        )
        return ExactLikelihood("examples", layouts)

    def filling(self, patch_sets: list[PatchSet], error: float, pixels: str, whole: bool) -> list[Pass]:
        """Rounds in which each fill is the pilot of the next; then holes, from their edges inward."""
        useful, redundant = self._useful(patch_sets), patch_sets[0].redundant
        *early, last = (error * np.geomspace(FIRST_ERROR, LAST_ERROR, self.effort.fill_rounds)).tolist()
        rough = replace(self.weighing(useful[-1:], PILOT_OVERLAP), pixels="missing", smoothed=False)
        rounds = [replace(rough, pilot_error=guess) for guess in early]
        rounds.append(replace(self.weighing(useful), pixels=pixels, pilot_error=last))
        if redundant and not (whole and (within_reach(self.sample.known) | ~self.sample.missing).all()):
            rounds.append(
                replace(self.weighing(patch_sets[-1:]), pixels="holes", pilot_error=error, rings=RINGS)
            )
        return [replace(each, engine="examples" if redundant else "gaussians") for each in rounds]

    def _useful(self, patch_sets: list[PatchSet]) -> list[PatchSet]:
        """A larger patch costs far more. It pays if a smaller one sees too little, or recurs less."""
        values = self.sample.values[self.sample.known]
        variance = float(self.sample.noise.variance(values.mean())) + 1e-12
        clarity = min(math.log2(max(values.var() / variance, 1)) / PIXEL_BITS, 1)
        useful = patch_sets[:1]
        for patch_set in patch_sets[1:]:
            starved = self.sample.known.mean() * clarity * useful[-1].size ** 2 < ENOUGH_KNOWN
            if patch_set.redundant and (starved or patch_set.nn_ratio < useful[-1].nn_ratio):
                useful.append(patch_set)
        return useful

    def denoising(
        self, findings: Findings, noisy: Gaussianised, patch_sets: list[PatchSet], keeps_filled: bool
    ) -> list[Pass]:
        well_matched, effort, noise = findings.well_matched, self.effort, self.sample.noise
        colours, shape = _colours(noisy), noisy.planes.shape[-2:]
        channels = 1 if colours == "separate" else len(noisy.planes)
        overlap = effort.overlap if well_matched else effort.pilot_overlap
        sigma = findings.sigma
        if colours == "separate":  # The noisiest channel has the most error to lose.
            count = len(noisy.planes)
            sigma = math.sqrt(max(noise.of_channel(c, count).variance(np.array(0.5)) for c in range(count)))
        groupings = (
            effort.groupings(sigma, channels) if noise.is_independent else effort.plain_groupings(channels)
        )
        distant = not well_matched and patch_sets[0].redundant
        sizes = findings.sizes if well_matched or distant else findings.sizes[:1]
        halve = not well_matched and min(shape) >= LEAST_HALVED and _is_correlated(noisy)
        denoise = Denoise(
            "examples" if well_matched else "gaussians",
            tuple(self.layout(size, overlap) for size in sizes),
            self.layout(min(SITE_PATCH if channels == 4 else COLOUR_PATCH, *shape), effort.pilot_overlap),
            () if (well_matched and channels == 1) or min(shape) < LEAST_GROUPED else groupings,
            examples_share=1 if well_matched else DISTANT_SHARE * patch_sets[0].redundant,
            keeps_filled=keeps_filled,
            colours=colours,
            binning=0 if well_matched else _binning(self.sample),
            coarse_groupings=EFFORTS["fast"].groupings(sigma, channels) if halve else (),
            strength=max(self.settings.strength, 1),
            detail_gains=effort.detail_gains[: len(sizes)] if distant else (),
        )
        few_photons = noise.counts_photons and noise.counts(np.array(1.0)) < FEW_PHOTONS
        if well_matched and few_photons and channels == 1 and noise.is_independent:
            used = [patch_set for patch_set in patch_sets if patch_set.size in findings.sizes]
            if noise.counts(np.array(1.0)) < FEWEST_PHOTONS and np.median(used[-1].novelty) < FAMILIAR:
                used = used[-1:]
                denoise = replace(denoise, layouts=(self.layout(used[0].size, overlap / 2),))
            exact = self.weighing(used)
            return [denoise, replace(exact, share=EXACT_SHARE)]
        return [denoise]


def _paper_plan(plan: Plan, sample: Observation, size: int, settings: RestoreSettings) -> Plan:
    """Patches of the index's smallest size, plainly averaged."""
    usual, centres = Budget(), settings.estimate == "center"
    budget = Budget(
        settings.probes or usual.probes,
        settings.samples or (usual.total if settings.method == "uniform" else usual.samples),
        settings.iterations or usual.iterations,
    )
    if settings.method == "paper" and budget.probes + budget.samples > (most := MOST_VALUES // size**2):
        raise SettingsError(
            f"--probes and --samples add up to over {most}; lower them and raise --iterations, "
            "or use --method exact"
        )
    layout = Layout(size, stride=1 if centres else settings.stride or PAPER_STRIDE, centres=centres)
    pixels, own = "all" if sample.noisy else "missing", sample.own_likelihood is not None
    return replace(
        plan, passes=(ExactLikelihood(settings.method, (layout,), pixels, own_likelihood=own),), budget=budget
    )
