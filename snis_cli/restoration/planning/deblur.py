"""Choose the passes that undo a blur, a sampling or a learnt damage."""

import math
from dataclasses import replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.defects import dilated
from snis_cli.errors import SettingsError
from snis_cli.index.model import Index
from snis_cli.prior.degraded import degraded_examples, pairs_contrast
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.interpolate import blurred
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import (
    FEW_MISSING,
    Deconvolve,
    Denoise,
    Examples,
    Pass,
    Plan,
    Regress,
    RichardsonLucy,
)
from snis_cli.restoration.planning.example_fit import UNFIT, fit_to_degraded
from snis_cli.restoration.planning.presets import COLOUR_PATCH, LEAST_GROUPED, Request, for_image
from snis_cli.restoration.points import Points

# Sigmas, as shares of white, allowed for because no kernel is exact: with noise, and where none showed.
LEAST_SIGMA, UNSEEN_SIGMA = 0.002, 0.005
# Nats a patch by which the degraded examples must beat the smooth prior for their shapes to be used.
WELL_MATCHED = 1.0

# Regression serves a kernel that spreads by no more than this many pixels, and that fills this share of the
# area that a Gaussian of its spread would. A thin smear loses little, but only deconvolution can gather it.
WIDEST, COMPACT = 4.5, 0.6
# A clean patch must hold the kernel, so it spans this many spreads, within these sides in pixels.
SPREADS, SIDES = 5.2, (6, 16)
# Pixels a side that a degraded patch needs to show a shape.
FEWEST = 4
# The factor on the side where larger examples are the more redundant.
LARGER = 1.5
# Degraded patches stay in the clusters of their clean ones, which overlap: so many more clusters and nats.
MORE_CLUSTERS = 2
# Training pairs have a grain of their own, so they get this kernel width, and this sigma as a share of white.
PAIR_WIDTH, PAIR_SIGMA = 0.4, 0.02
# And this sigma, if they are JPEGs of other fonts.
JPEG_SIGMA = 0.05
# Wear varies so much that these shares of the usual examples and patches restore it as well.
WORN_EXAMPLES, WORN_OVERLAP = 0.25, 0.28

# The first sigma of deconvolution as a share of white, its last as a multiple of the noise's, and the least
# that it ends on. Well-matched examples bear more noise.
MATCHED_SIGMAS, OTHER_SIGMAS = (0.25, 2.0, 0.02), (0.15, 1.3, 0.01)
# The variance of a step's guess, over the square of its sigma: the inverse of the splitting's penalty.
GUESS_VARIANCE = 5.0
# Patches over each pixel in a step that only leads to another, or that only makes a pilot.
EARLY_OVERLAP, PILOT_OVERLAP = 4, 1.5

# Stars hold this share of the energy of a picture's detail, and this share of that detail is bright.
POINT_ENERGY, BRIGHT = 0.85, 0.78
# They are also this nearly as sharp as the kernel, or so many sigmas bright: blobs would become spikes.
UNRESOLVED, DAZZLING = 0.72, 300
# A moat deepens with its star. So from this many sigmas up, each doubling excuses so much of that sharpness.
MOATED, EXCUSED = 16, 0.05
# A core too wide to stand out says nothing either way, if such glare covers under this share of the picture.
MOST_GLARE = 0.5
# The sky is then taken to span so many of its sigmas, and to have at least this one.
SKY_SIGMAS, FAINTEST_SKY = 80, 1e-4
# The noise of a sky, which is mostly blank, is taken to be this many times as strong.
CALMED = 2
# Iterations of Richardson and Lucy, for each step of the splitting.
ROUNDS_A_STEP = 6


def deblurring_plan(request: Request, index: Index) -> Plan:
    """Examples that do not fit get no passes."""
    sample, search, method = request.sample, request.search, request.settings.method
    if method != "guided":
        raise SettingsError(f"--method {method} undoes neither a PSF nor damaged copies; drop it")
    least_sigma = LEAST_SIGMA if sample.noisy else UNSEEN_SIGMA
    least_sigma = least_sigma if index.degraded is None else PAIR_SIGMA * pairs_contrast(index)
    least_sigma = JPEG_SIGMA if index.builtin and index.builtin.jpeg else least_sigma
    flatten = request.settings.flatten and index.degraded is not None
    ratio = 0.0 if flatten else fit_to_degraded(sample, least_sigma, index, search)
    if ratio < -UNFIT:
        return request.plan(Examples("built-in", rejected=True), [])
    # The built-in print has been chosen for its fit already.
    matched = (ratio > WELL_MATCHED or index.builtin is not None) and index.patch_sets[0].redundant
    regress = _regression(request, index, least_sigma) if matched or index.degraded is not None else None
    if not (regress or matched) and (found := _sky_of_points(sample)):
        level, sigma = found
        span = min(SKY_SIGMAS * sigma, 1)
        sky = _deconvolution(request, index.patch_sets[0].size, least_sigma, matched, CALMED * sigma / span)
        # NL-Bayes would find ripples in a blank sky, and feed them.
        sky = replace(sky, each=replace(sky.each, groupings=()), last=replace(sky.last, groupings=()))
        step = RichardsonLucy(ROUNDS_A_STEP * len(sky.sigmas), (level - span / 4, level + 3 * span / 4), sky)
        return request.plan(Examples.given(index), [step])
    passes: list[Pass] = []
    if not regress or (sample.missing.mean() > FEW_MISSING and not regress.learnt):
        sigma = math.sqrt(sample.noise.variance(sample.filled).mean())
        passes.append(_deconvolution(request, index.patch_sets[0].size, least_sigma, matched, sigma))
    if regress:
        passes.append(regress)
    if flatten:
        search = replace(search, examples=math.ceil(search.examples * WORN_EXAMPLES))
    elif regress:
        search = replace(search, clusters=search.clusters + MORE_CLUSTERS, gap=search.gap + MORE_CLUSTERS)
    return request.plan(Examples.given(index), passes, search)


def _sky_of_points(sample: Observation) -> tuple[float, float] | None:
    """The level and the sigma of the sky, if most of the picture's detail is in points of light on one."""
    values, points, operator = sample.filled[0, 0], Points.of(sample, 0), sample.operator
    sigma = max(math.sqrt(np.median(sample.variance(points.sky))), FAINTEST_SKY)
    # A galaxy is smooth, and has no part in the detail.
    light, detail = _peakedness(values - points.sky)
    energy = np.maximum(np.abs(detail) - sigma / 2, 0) ** 2
    # The flat top of a saturated point is neither sharp nor all bright, and its wings reach further.
    saturated = values >= sample.saturation
    burnt, glare = (dilated(each, 2 * points.reach + 1) for each in (points.peaks & saturated, saturated))
    if glare.mean() < MOST_GLARE:
        energy *= burnt | ~glare
    in_points = energy.sum(where=burnt | dilated(points.peaks, points.reach // 2 * 2 + 1))
    bright = energy.sum(where=burnt | (detail > 0))
    if in_points <= POINT_ENERGY * energy.sum() or bright < BRIGHT * energy.sum():
        return None
    ideal = _peakedness(
        np.pad(operator.footprint, 4 * operator.factor)[:: operator.factor, :: operator.factor]
    )
    sharpness = np.sum(energy * detail) / np.sum(energy * np.abs(light)) * ideal[0].max() / ideal[1].max()
    height = float(light.max()) / sigma
    sharp = sharpness > UNRESOLVED - EXCUSED * math.log2(max(height / MOATED, 1))
    dazzling = height > DAZZLING or energy.sum(where=burnt) > energy.sum() / 2
    found = (sharp or dazzling) and operator.kernel.min() > -1e-3
    return (float(np.median(values)), sigma) if found else None


def _peakedness(plane: Floats) -> tuple[Floats, Floats]:
    """A little smoothed, and its finest detail."""
    return (smooth := blurred(blurred(plane))), smooth - blurred(blurred(smooth))


def _regression(request: Request, index: Index, least_sigma: float) -> Regress | None:
    """None if it does not suit the kernel, or the example images are too small for it."""
    operator, learnt, overlap = request.sample.operator, index.degraded is not None, request.effort.overlap
    overlap *= WORN_OVERLAP if learnt and request.settings.flatten else 1
    factor, (smallest, *others) = operator.factor, index.patch_sets
    area = 1 / float(np.sum(operator.footprint**2))
    suits = operator.spread <= WIDEST and area >= COMPACT * 4 * math.pi * operator.spread**2
    if not (learnt or suits):
        return None
    side = float(np.clip(SPREADS * operator.spread, *SIDES))
    wanted = float(max(round(side / factor), FEWEST))
    if not learnt and any(larger.nn_ratio < smallest.nn_ratio for larger in others):
        wanted = max(min(wanted * LARGER, SIDES[1] / factor), wanted)
    sizes = range(min(round(wanted), *request.sample.values.shape[-2:]), 1, -1)
    if not (size := next((size for size in sizes if degraded_examples(index, operator, size)), 0)):
        return None
    # A patch of the result must start where a pixel of the image does.
    dense, sparse = (
        Layout(size * factor, stride=factor * max(stride, 1))
        for stride in (round(size / math.sqrt(overlap)), size // 2)
    )
    layout = request.layout(size, overlap) if factor == 1 else dense
    return Regress(layout, sparse, learnt, PAIR_WIDTH if learnt else None, request.strength, least_sigma)


def _deconvolution(
    request: Request, size: int, least_sigma: float, matched: bool, sigma: float
) -> Deconvolve:
    sample, effort, layout = request.sample, request.effort, request.layout
    channels, side = len(sample.values), min(sample.values.shape[-2:]) * sample.operator.factor
    first, multiple, least = MATCHED_SIGMAS if matched else OTHER_SIGMAS
    last = max(multiple * request.strength * sigma, least)
    sigmas = np.geomspace(max(first, 2 * last), last, effort.deconvolution_steps).tolist()
    colour = layout(min(COLOUR_PATCH, side), EARLY_OVERLAP)
    if matched:
        each, final = (
            Denoise("examples", (layout(size, overlap),), colour, (), 1)
            for overlap in (EARLY_OVERLAP, effort.overlap)
        )
    else:
        schedule = request.schedule("white") if side >= LEAST_GROUPED else ()
        each, final = (
            Denoise(
                "gaussians",
                (layout(size, PILOT_OVERLAP),),
                colour,
                for_image(schedule, channels, level),
                0,
            )
            for level in (sigmas[0], last)
        )
    return Deconvolve(tuple(sigmas), GUESS_VARIANCE, request.strength, least_sigma, each, final)
