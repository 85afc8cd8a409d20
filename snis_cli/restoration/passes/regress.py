"""The `Regress` pass: kernel regression from degraded patches to clean ones, for blur and upscaling."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.colour import from_opponent, to_opponent
from snis_cli.damage.defects import dilated
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.denoiser import NOISE_MAP_STEP, following_noise_map
from snis_cli.engine.kde import KernelDensity, Smoothing
from snis_cli.engine.posterior import Posterior
from snis_cli.engine.smooth import smooth_prior
from snis_cli.patches import local_mean
from snis_cli.prior.degraded import degraded_examples
from snis_cli.prior.model import paired
from snis_cli.restoration.assemble import Estimate, Planes, assemble
from snis_cli.restoration.enlarge import enlarged, with_hole_variance
from snis_cli.restoration.gaussianise import Gaussianised, Spikes, gaussianised
from snis_cli.restoration.interpolate import blurred
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.fuse import MATCHED_VARIANCE_SHARE
from snis_cli.restoration.plan import Regress

# Clusters are prepared for one noise, so sigmas are rounded to powers of this, which a batch then shares.
SIGMA_STEP = 1.12
# Pixels a side within which colour is taken to follow the brightness: enough for a stroke and its background.
NEIGHBOURHOOD = 9
# The built-in pairs of worn print keep nothing that is lighter than this share of the paper.
BARE = 0.75


def regress(step: Regress, before: Estimate, context: Context) -> Estimate:
    observation, operator = context.observation, context.observation.operator
    filled = observation.filled
    if np.isfinite(before.variance).all():  # An earlier estimate of the scene says what the gaps would show.
        filled = np.where(observation.known, filled, operator.shown(before.mean))
    noisy = gaussianised(observation, filled, step.strength)
    lookup, spikes = _Lookup(step, noisy, context), noisy.spikes
    if step.learnt:
        estimate = lookup.each_channel()
        spikes = Spikes(tuple(axis[:0] for axis in spikes.places), spikes.heights[:0])
    else:
        estimate = lookup.brightness_and_colour()
        rows, columns = (axis * operator.factor for axis in spikes.places[2:])
        spikes = Spikes((*spikes.places[:2], rows, columns), spikes.heights)
    return with_hole_variance(replace(noisy, spikes=spikes).undo(estimate), observation)


@dataclass(frozen=True, eq=False)
class _Lookup:
    """Estimates of the scene under `noisy.planes`."""

    step: Regress
    noisy: Gaussianised
    context: Context

    @property
    def _factor(self) -> int:
        return self.context.observation.operator.factor

    @property
    def _shape(self) -> tuple[int, ...]:
        channels, planes, rows, columns = self.noisy.planes.shape
        return channels, planes, rows * self._factor, columns * self._factor

    def each_channel(self) -> Estimate:
        """A stain has a colour, which must go with it. And training pairs know what becomes of a spike."""
        planes = from_opponent(self.noisy.spikes.put_back(self.noisy.planes.copy()))
        sigma, spectrum = math.hypot(*self.noisy.sigmas), self.noisy.spectra[0]

        def of_plane(at: tuple[int, ...]) -> Estimate:
            if (marked := self._marked(at)) is None:
                return self._plane(planes[at], sigma, spectrum, True)
            estimate = self._plane(planes[at], sigma, spectrum, True, marked)
            estimate.mean[~marked], estimate.variance[~marked] = 1, 0
            return estimate

        each = Estimate.gathered(self._shape, of_plane)
        return Estimate(to_opponent(each.mean), each.variance / len(planes))

    def _marked(self, at: tuple[int, ...]) -> Bools | None:
        """Most of a flattened page is bare paper, which the built-in pairs would only turn white."""
        builtin, observation = self.context.index.builtin, self.context.observation
        if (
            not (builtin and builtin.name == "worn" and observation.operator.is_identity)
            or self.noisy.stabiliser
        ):
            return None
        return dilated(blurred(observation.filled[at]) < BARE, 5)

    def brightness_and_colour(self) -> Estimate:
        """Ink keeps its colour as it sharpens, so colour differences follow what the examples add."""
        noisy = self.noisy

        def of_plane(at: tuple[int, ...], examples: bool) -> Estimate:
            return self._plane(noisy.planes[at], noisy.sigmas[at[0]], noisy.spectra[at[0]], examples)

        estimate = Estimate.gathered(self._shape, lambda at: of_plane(at, examples=not at[0]))
        for number, planes in enumerate(noisy.planes.swapaxes(0, 1) if len(noisy.planes) > 1 else ()):
            means = local_mean(planes, NEIGHBOURHOOD)
            covariances = local_mean(planes * planes[0], NEIGHBOURHOOD) - means * means[0]
            noise = noisy.sigmas[0] ** 2 + self.step.least_sigma**2
            slopes = enlarged(covariances[1:] / (np.maximum(covariances[0], 0) + noise), self._factor)
            added = estimate.mean[0, number] - of_plane((0, number), examples=False).mean
            estimate.mean[1:, number] += slopes * added
        return estimate

    def _plane(
        self, plane: Floats, sigma: float, spectrum: Spectrum, examples: bool, wanted: Bools | None = None
    ) -> Estimate:
        """From the `examples`, or else from the smooth prior alone."""
        step, context, factor = self.step, self.context, self._factor
        size, operator = step.layout.size // factor, context.observation.operator
        whitening, smooth = spectrum.whitening(size), smooth_prior(size, spectrum, operator)
        kde = None
        if examples and (damaged := degraded_examples(context.index, operator, size)):
            prior = paired(damaged, context.index.atlas, factor, self.noisy.stabiliser, spectrum)
            kde = KernelDensity(prior, context.plan.search, Smoothing(step.width))

        def posterior(patches: Floats, noise: float) -> Posterior:
            degraded = patches.reshape(-1, size, factor, size, factor)[:, :, 0, :, 0].reshape(-1, size * size)
            degraded = degraded @ whitening.forward if whitening else np.ascontiguousarray(degraded)
            if kde is None:
                return smooth(degraded, noise)
            # The smooth prior knows nothing of a learnt damage.
            return (
                kde(degraded, noise)
                if step.learnt
                else smooth.mix_into(kde(degraded, noise), degraded, noise)
            )

        sigma = SIGMA_STEP ** round(math.log(math.hypot(sigma, step.least_sigma), SIGMA_STEP))
        noise_map = None if self.noisy.noise_map is None else enlarged(self.noisy.noise_map, factor)
        top, left = self.noisy.origin
        if step.learnt and noise_map is not None:
            # Pairs are slow to prepare, and their own grain blunts the noise: every other step is enough.
            noise_map = NOISE_MAP_STEP ** (2 * np.rint(np.log(noise_map) / np.log(NOISE_MAP_STEP) / 2))
        estimate = assemble(
            following_noise_map(posterior, sigma),
            Planes(
                enlarged(plane, factor),
                wanted=wanted,
                noise_map=noise_map,
                origin=(top * factor, left * factor),
            ),
            step.layout if examples else step.colour_layout,
            context.executor,
            sigma**2,
        )
        estimate.variance[...] *= MATCHED_VARIANCE_SHARE if examples else 1
        return estimate
