"""The `RichardsonLucy` pass: deconvolution of stars or beads, which stays positive and keeps their flux.

The scene is a sky plus sources `s >= 0` round the points that stand out, and all through a crowd of them.
With weights `w = 1 / variance`,

    s <- s * (H^T w (y - sky) - threshold) / H^T w H s

is Richardson and Lucy's step under photon noise, with an L1 penalty that leaves the sky's noise alone.
What is left is deconvolved as any picture is.
"""

import math
from dataclasses import replace

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.defects import dilated
from snis_cli.damage.operator import surround
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.interpolate import blurred, smooth_fill
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.deconvolve import deconvolve
from snis_cli.restoration.plan import RichardsonLucy
from snis_cli.restoration.points import Points

# No kernel is exact, so a source's light is uncertain by this share, and each of its pixels by the second.
KERNEL_ERROR, SHAPE_ERROR = 0.01, 0.15
# The most that one step divides or multiplies a pixel by; and the steps between two estimates of the sky.
STRIDE, SKY_EVERY = 4.0, 6
# Once its bound is met, a saturated pixel has this share of its weight. More would hold a core back, until
# its light gathered in a ring; and with none, a wide core would grow without limit.
MET = 3e-3
# A source lies in squares of this side round the pixels that stand out.
SUPPORT = 5
# The threshold in sigmas; and the last steps, which go without it, to give back the flux that it took.
THRESHOLD, UNBIASED = 3.0, 3
# The steps make a spike of a source whose width the noise hides. It is widened by this variance over its
# signal-to-noise ratio, and at most by the second; both in units of the kernel's.
HIDDEN, WIDEST = 5.0, 0.5


def richardson_lucy(step: RichardsonLucy, context: Context) -> Estimate:
    observation, rest = context.observation, context.observation.filled.copy()

    def of_plane(at: tuple[int, ...]) -> Estimate:
        sources, rest[at] = _sources(step, observation.of_channel(at[0]), at[1])
        return sources

    *leading, rows, columns = rest.shape
    factor = observation.operator.factor
    points = Estimate.gathered((*leading, rows * factor, columns * factor), of_plane)
    black, span = step.levels[0], step.levels[1] - step.levels[0]
    noise, rest = (
        replace(observation.noise, black=black, peak=black + span).normalised(),
        (rest - black) / span,
    )
    under = replace(observation, values=rest, noise=noise, backdrop=None)
    sky = deconvolve(step.sky, Estimate(rest, rest), replace(context, observation=under))
    return Estimate(black + span * sky.mean + points.mean, span**2 * sky.variance + points.variance)


def _sources(step: RichardsonLucy, observation: Observation, plane: int) -> tuple[Estimate, Floats]:
    """And the plane without them."""
    operator, known, values = observation.operator, observation.known[0, plane], observation.filled[0, plane]
    points, saturated = Points.of(observation, plane), values >= observation.saturation
    sky, least = points.sky, np.float32(step.sky.least_sigma * np.ptp(step.levels))

    def variances(shown: Floats) -> Floats:
        return np.asarray(
            observation.variance(sky + shown) + (KERNEL_ERROR * shown) ** 2 + least**2, np.float32
        )

    def light(shown: Floats) -> Floats:
        """A saturated pixel says only that there was at least so much."""
        return np.asarray(np.where(saturated, np.maximum(values - sky, shown), values - sky))

    def on_scene(each: Floats | Bools) -> Floats:
        return surround(enlarged(each, operator.factor), operator.reach)

    area = float(np.sum(operator.footprint**2))
    support = on_scene(dilated(points.peaks | saturated, SUPPORT) | points.crowd())
    sources = previous = np.maximum(on_scene(values - sky), least)
    for count in range(step.iterations):
        penalised = count < step.iterations - UNBIASED
        # Nesterov's momentum, in the logarithm.
        ahead = sources * (sources / previous) ** np.float32(penalised * max(count - 1, 0) / (count + 2))
        shown = np.maximum(operator.forward(ahead * support), 0)
        if (
            count % SKY_EVERY == SKY_EVERY - 1
            and (unlit := known & (shown**2 < variances(0 * shown) / 4)).any()
        ):
            sky = blurred(blurred(smooth_fill(values - shown, unlit)))
        weights = known / variances(shown)
        weights[saturated & (shown > values - sky)] *= MET
        wanted, given = operator.adjoint(np.stack([weights * light(shown), weights * shown]))
        wanted -= penalised * THRESHOLD * np.sqrt(area * on_scene(weights))
        ratios = np.divide(
            wanted, given, out=np.ones_like(given), where=support & (given > 1e-6 * given.max())
        )
        previous, sources = sources, np.maximum(ahead * ratios.clip(1 / STRIDE, STRIDE), least / 100)
    sources *= support
    shown = np.maximum(operator.forward(sources), 0)
    # The residual is the sky's where no source shows, and else the sources', as in CLEAN.
    residual, noise = (light(shown) - shown) * known, variances(shown)
    own = residual / (1 + shown**2 / (THRESHOLD**2 * variances(0 * shown)))
    spread = operator.adjoint((residual - own) / np.maximum(shown, least)) * operator.factor**2
    sources *= np.maximum(1 + spread, 0)
    side = points.reach // 2 * 2 + 1
    signal = on_scene(side * np.sqrt(np.maximum(local_mean(shown**2 / noise, side), 0)))
    sources = _diffused(sources, operator.spread**2 * HIDDEN / np.maximum(signal, HIDDEN / WIDEST))
    mean = sources[
        operator.reach : len(sources) - operator.reach, operator.reach : sources.shape[1] - operator.reach
    ]
    # A source's flux is sure, but much less so where it lies.
    variance = np.minimum(enlarged(noise, operator.factor) / area, mean**2)
    return Estimate(mean, variance + (SHAPE_ERROR * mean) ** 2), sky + own


def _diffused(light: Floats, variances: Floats) -> Floats:
    """Each pixel's light spreads by its own variance, in pixels squared along an axis, and none is lost."""
    # A mean of 3 x 3 pixels has a variance of 2 / 3, and takes at most half of the light at a time.
    steps = math.ceil(3 * float(variances.max()))
    for _ in range(steps):
        moved = light * variances * (1.5 / steps)
        light = light - moved + np.maximum(local_mean(moved, 3), 0)
    return light
