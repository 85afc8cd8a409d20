"""Choose the passes for an image, from its damage and from how the examples fit it."""

import math
from dataclasses import replace

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.engine.snis.sampler import Budget
from snis_cli.errors import SettingsError
from snis_cli.index.model import Index, PatchSet
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.gaussianise import Gaussianised, gaussianised, known_share
from snis_cli.restoration.interpolate import blurred, fill_error, halved, within_reach
from snis_cli.restoration.plan import FEW_MISSING, Denoise, ExactLikelihood, Examples, KeepFlux, Pass, Plan
from snis_cli.restoration.planning.deblur import deblurring_plan
from snis_cli.restoration.planning.example_fit import Fit, fit_to_fill, fit_to_noisy
from snis_cli.restoration.planning.presets import COLOUR_PATCH, LEAST_GROUPED, Request, for_image
from snis_cli.restoration.planning.registration import NoisyPlane

# Pixels between patches, as in the paper.
PAPER_STRIDE = 2
# Pixels of one patch's probes and draws, which are in memory together and then take about 1 GB.
MOST_VALUES = 40_000_000

# The exact likelihood costs more, so it gets these shares of denoising's patches: for a result, and a pilot.
EXACT_OVERLAP, PILOT_OVERLAP = 0.8, 0.25
# The variance of the pilot in the first round of inpainting and in the last, over that of a smooth fill.
FIRST_ERROR, LAST_ERROR = 1.2, 0.35
# Known pixels that it takes to tell one example from another, and the bits that count in a clean one.
ENOUGH_KNOWN, PIXEL_BITS = 24, 4
# Redundant examples carry shapes this many rings into a hole. Gaussians do no better than a smooth fill.
RINGS = 10
# With fewer photons than this at white, the exact likelihood takes this share from the stabilised estimate.
FEW_PHOTONS, EXACT_SHARE = 8, 0.8
# That estimate is then mainly a pilot, which gains more from so many times the clusters than it loses from
# this share of their examples.
PILOT_CLUSTERS, PILOT_EXAMPLES = 2, 0.2
# With fewer than these, small patches only mislead, if large ones have a novelty under this.
FEWEST_PHOTONS, FAMILIAR = 3, 0.3
# The share of the result from examples that are redundant but not well matched: they know something of it.
REDUNDANT_SHARE = 0.5
# Under this many photons a pixel, a prior would dim the picture. Cells of so many photons set that right.
DIM_PHOTONS, CELL_PHOTONS = 1.0, 2000
# The side of such a cell under speckle, and the most that neighbouring blocks can both see.
SPECKLE_SIDE, WIDEST_SIDE = 24, 160
# Lone photons are far from Gaussian, so pixels are binned up to so many photons, by at most so many halvings.
BINNED_PHOTONS, MOST_BINNING = 0.5, 4
# Channels show different things if their differences hold this share of the brightness's detail.
UNRELATED = 0.5
# The share of white noise's variance that is left in `plane - blurred(plane)`.
HIGH_PASS_SHARE = 41 / 64
# Pixels a side of the patches of the differences between a mosaic's sites, which are not smooth.
SITE_PATCH = 3
# The share of correlated noise's amplitude at low frequencies that NL-Bayes leaves as blotches.
BLOTCHES = 0.1


def choose(request: Request, index: Index) -> Plan:
    sample = request.sample
    if index.degraded is not None or not sample.operator.is_identity:
        return deblurring_plan(request, index)
    if (
        not (sample.noisy or request.missing)
        or not sample.known.any()
        or (request.whole and sample.is_constant)
    ):
        return request.plan(Examples.given(index), [])
    return (_guided_plan if request.settings.method == "guided" else _paper_plan)(request, index)


def _guided_plan(request: Request, index: Index) -> Plan:
    sample, search, examples = request.sample, request.search, None
    error = fill_error(sample.values[0, 0], sample.known[0, 0]) if request.missing else 0.0
    if sample.missing.mean() > FEW_MISSING or not sample.noisy:
        examples = fit_to_fill(NoisyPlane(sample.filled.mean(axis=0)[0], math.sqrt(error)), index, search)
    if examples and not sample.noisy:
        return request.plan(examples, _inpainting(request, examples.of(index), error, "missing"))

    noisy = gaussianised(sample, sample.filled, request.strength, request.colour_strength)
    # Tried as they would be used, the examples are tabulated only once.
    trial = _pilot_search(request) if _photons(request) < FEW_PHOTONS else request.unmatched_search
    fit = fit_to_noisy(NoisyPlane.of(noisy), index, trial, examples)
    index = fit.examples.of(index)
    patch_sets = sample.patch_sets_within(index)
    # Where pixels are missing all over, inpainting weighs redundant examples everywhere, and leaves no noise.
    may_inpaint_all = request.missing and request.whole and patch_sets[0].redundant
    inpaints_all = may_inpaint_all and np.mean(known_share(sample) < 1 - FEW_MISSING) > 1 - FEW_MISSING / 4
    passes = (
        _inpainting(request, index, error, "all" if inpaints_all else "missing") if request.missing else []
    )
    if not inpaints_all:
        passes += _denoising(request, fit, noisy, patch_sets)
    if sample.own_likelihood:
        share = 1 if fit.well_matched or inpaints_all else None
        passes.append(
            ExactLikelihood("examples", _layouts(request, patch_sets), own_likelihood=True, share=share)
        )
    if (sample.noise.counts_photons or sample.noise.looks) and not fit.well_matched:
        passes += _flux(request)
    if not (fit.well_matched or request.missing or sample.own_likelihood):
        search = request.unmatched_search if patch_sets[0].redundant else request.effort.pilot_search
    return request.plan(fit.examples, passes, search)


def _layouts(
    request: Request, patch_sets: list[PatchSet], share: float = EXACT_OVERLAP
) -> tuple[Layout, ...]:
    return tuple(request.layout(each.size, share * request.effort.overlap) for each in patch_sets)


def _inpainting(request: Request, index: Index, error: float, pixels: str) -> list[Pass]:
    """Rounds in which each fill is the pilot of the next; then holes, from their edges inward."""
    sample, patch_sets = request.sample, request.sample.patch_sets_within(index)
    useful, engine = _useful(request, patch_sets), "examples" if patch_sets[0].redundant else "gaussians"
    *early, last = (error * np.geomspace(FIRST_ERROR, LAST_ERROR, request.effort.fill_rounds)).tolist()
    rough = _layouts(request, useful[-1:], PILOT_OVERLAP)
    passes: list[Pass] = [ExactLikelihood(engine, rough, "missing", each, smoothed=False) for each in early]
    passes.append(ExactLikelihood(engine, _layouts(request, useful), pixels, last))
    if engine == "examples" and not (request.whole and (within_reach(sample.known) | ~sample.missing).all()):
        passes.append(
            ExactLikelihood(engine, _layouts(request, patch_sets[-1:]), "holes", error, rings=RINGS)
        )
    return passes


def _useful(request: Request, patch_sets: list[PatchSet]) -> list[PatchSet]:
    """A larger patch costs far more. It pays if a smaller one sees too little, or is less redundant."""
    sample, useful = request.sample, patch_sets[:1]
    values = sample.values[sample.known]
    variance = float(sample.noise.variance(values.mean())) + 1e-12
    clarity = min(math.log2(max(values.var() / variance, 1)) / PIXEL_BITS, 1)
    for larger in patch_sets[1:]:
        starved = sample.known.mean() * clarity * useful[-1].size ** 2 < ENOUGH_KNOWN
        if larger.redundant and (starved or larger.nn_ratio < useful[-1].nn_ratio):
            useful.append(larger)
    return useful


def _denoising(request: Request, fit: Fit, noisy: Gaussianised, patch_sets: list[PatchSet]) -> list[Pass]:
    effort, noise, matched = request.effort, request.sample.noise, fit.well_matched
    colours, side, redundant = _colours(noisy), min(noisy.planes.shape[-2:]), patch_sets[0].redundant
    channels, sigma = len(noisy.planes), noisy.sigmas[0]
    if colours == "separate":  # The noisiest channel has the most error to lose.
        variances = (noise.of_channel(c, channels).variance(np.array(0.5)) for c in range(channels))
        channels, sigma = 1, math.sqrt(max(variances))
    used = patch_sets[: fit.useful_sizes if matched or redundant else 1]
    overlap = effort.overlap if matched else effort.pilot_overlap
    photons = _photons(request)
    exact = matched and channels == 1 and photons < FEW_PHOTONS
    if exact and photons < FEWEST_PHOTONS and np.median(used[-1].novelty) < FAMILIAR:
        used, overlap = used[-1:], overlap / 2
    if noise.is_independent:
        groupings = for_image(request.schedule("white"), channels, sigma)
    else:
        groupings = for_image(request.schedule("correlated"), channels)
    denoise = Denoise(
        "examples" if matched else "gaussians",
        tuple(request.layout(each.size, overlap) for each in used),
        request.layout(min(SITE_PATCH if channels == 4 else COLOUR_PATCH, side), effort.pilot_overlap),
        () if (matched and channels == 1) or side < LEAST_GROUPED else groupings,
        examples_share=1 if matched else REDUNDANT_SHARE * redundant,
        keeps_filled=request.missing and redundant,
        colours=colours,
        blotches=0 if matched or noise.is_independent else BLOTCHES,
        binning=0 if matched or photons == math.inf else _binning(request),
        across_planes=request.schedule("stack") if request.slab else (),
        strength=request.strength,
        colour_strength=request.colour_strength,
        detail_gains=effort.detail_gains[: len(used)] if redundant and not matched else (),
    )
    if exact:
        weigh = ExactLikelihood("examples", _layouts(request, used), share=EXACT_SHARE)
        return [replace(denoise, search=_pilot_search(request)), weigh]
    return [denoise]


def _photons(request: Request) -> float:
    """At white, if each pixel counts its own."""
    noise = request.sample.noise
    return float(noise.counts(np.array(1.0))) if noise.counts_photons and noise.is_independent else math.inf


def _pilot_search(request: Request) -> Search:
    search = request.search
    examples = math.ceil(PILOT_EXAMPLES * search.examples)
    return replace(search, clusters=PILOT_CLUSTERS * search.clusters, examples=examples)


def _colours(noisy: Gaussianised) -> str:
    """Channels are restored together if they share their detail, or their noise."""
    if (
        len(noisy.planes) == 1
        or len(set(noisy.spectra)) > 1
        or not np.allclose(noisy.sigmas, noisy.sigmas[0])
    ):
        return "opponent"
    coarse = halved(halved(noisy.planes[:, 0]))
    noise = noisy.sigmas[0] ** 2 / 16 * HIGH_PASS_SHARE
    detail = np.maximum(np.mean((coarse - blurred(coarse)) ** 2, axis=(1, 2)) - noise, 0)
    return "separate" if detail[1:].mean() > UNRELATED * detail[0] + noise / 2 else "opponent"


def _binning(request: Request) -> int:
    """Judged by the rate that the average photon came from, so that a few bright stars stay sharp."""
    sample = request.sample
    counts = sample.noise.counts(sample.values[sample.known].astype(np.float64))
    rate = max(float(counts @ (counts - 1)) / max(float(counts.sum()), 1), float(counts.mean()), 1e-9)
    return int(np.clip(math.ceil(math.log(BINNED_PHOTONS / rate, 4)), 0, MOST_BINNING))


def _flux(request: Request) -> list[Pass]:
    sample, noise = request.sample, request.sample.noise
    if noise.looks:
        return [KeepFlux(SPECKLE_SIDE)]
    photons = float(noise.counts(np.array(sample.values.mean(where=sample.known), np.float64)))
    if not 0 < photons < DIM_PHOTONS:
        return []
    side = math.ceil(math.sqrt(CELL_PHOTONS / photons))
    return [KeepFlux(side if request.one_block else min(side, WIDEST_SIDE))]


def _paper_plan(request: Request, index: Index) -> Plan:
    """Patches of the index's smallest size, plainly averaged."""
    sample, settings, size = request.sample, request.settings, index.patch_sets[0].size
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
    step = ExactLikelihood(settings.method, (layout,), pixels, own_likelihood=own)
    return request.plan(Examples.given(index), [step], budget=budget)
