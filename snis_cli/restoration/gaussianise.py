"""An observation with its noise made Gaussian, and independent between planes of colour."""

from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.damage.colour import from_opponent, to_opponent, variance_from_opponent
from snis_cli.damage.defects import standing_out
from snis_cli.damage.noise import Noise
from snis_cli.damage.spectrum import Spectrum
from snis_cli.damage.stabilise import Anscombe, Stabiliser, stabiliser_for
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.observation import Observation

# Known pixels are counted in squares of so many pixels a side, about a large patch. Making up for a
# smaller share of them than this would only magnify their noise.
NEIGHBOURHOOD, FEWEST_KNOWN = 15, 0.1
# A spike stands out from its neighbours by this many sigmas, plus so many of their spreads: no noise does.
SPIKE_SIGMAS, SPIKE_SPREADS = 12, 4


@dataclass(frozen=True, eq=False)
class Spikes:
    """Hot pixels or stars, which a filter would spread into rings. Only the user knows if they are data."""

    places: tuple[Ints, ...]
    heights: Floats

    def put_back(self, planes: Floats) -> Floats:
        """In place."""
        planes[self.places] += self.heights
        return planes


def lift_spikes(planes: Floats, sigmas: list[float]) -> tuple[Floats, Spikes]:
    """`planes` is (channels, planes, rows, columns), with noise of these sigmas in each channel."""
    scales = np.array(sigmas, np.float32)[:, None, None, None]
    places, medians = standing_out(planes, scales, 1, (SPIKE_SIGMAS, SPIKE_SPREADS), spared=0)
    spikes = Spikes(places, planes[places] - medians)
    if len(medians):
        planes = planes.copy()
        planes[places] = medians
    return planes, spikes


@dataclass(frozen=True, eq=False)
class Gaussianised:
    planes: Floats
    """(channels, planes, rows, columns); the first channel is the brightness."""
    sigmas: list[float]
    spectra: list[Spectrum]
    stabiliser: Stabiliser | None
    spikes: Spikes
    noise_map: Floats | None = None
    """(rows, columns), a factor on the sigmas."""
    noise: Noise = Noise()  # noqa: RUF009 (frozen)
    outside: Bools | None = None
    origin: tuple[int, int] = (0, 0)

    def undo(self, estimate: Estimate) -> Estimate:
        """An estimate of `planes` as one of the observation."""
        mean = from_opponent(self.spikes.put_back(estimate.mean))
        variance = variance_from_opponent(self._under_true_noise(estimate.variance))
        if self.stabiliser:
            mean = self.stabiliser.inverse(mean)
            variance = variance * self.stabiliser.stretch(mean)
        return Estimate(mean, variance)

    def _under_true_noise(self, variances: Floats) -> Floats:
        """A filter's error grows about as its sigma does, so the inflation is divided out once."""
        noise, count = self.noise, len(variances)
        if not noise.inflation:
            return variances
        true, inflated, residuals = (
            np.array(each, np.float32)[:, None, None, None]
            for each in (
                [factor for factor, _ in noise.spectra(count)],
                [factor for factor, _ in noise.inflated_spectra(count)],
                noise.residual_shares(count),
            )
        )
        sigmas = true * _sigma_after(self.stabiliser, noise)
        sigmas = sigmas if self.noise_map is None else sigmas * self.noise_map
        return np.asarray(variances * (true / inflated) + residuals * sigmas**2)


def _sigma_after(stabiliser: Stabiliser | None, noise: Noise) -> float:
    return stabiliser.sigma if stabiliser else noise.sigma or 0.0


def known_share(observation: Observation) -> Floats:
    """Around each pixel, over all channels. What is outside the picture does not count as missing."""
    return 1 - local_mean(observation.missing.mean(axis=0, dtype=np.float32), NEIGHBOURHOOD)


def gaussianised(
    observation: Observation, filled: Floats, strength: float = 1, colour_strength: float | None = None
) -> Gaussianised:
    """`filled` stands in for the unknown pixels. The noise is taken to be `strength` times as strong."""
    values, known, noise = observation.values, observation.known, observation.noise
    if not known.all():
        # Filled pixels carry no noise. Stretching that of the known ones keeps its variance as modelled.
        values = filled + (values - filled) * known / np.sqrt(
            np.maximum(known_share(observation), FEWEST_KNOWN)
        )
    stabiliser = stabiliser_for(replace(noise, inflation=None), len(values))
    planes = to_opponent(stabiliser.observed(values) if stabiliser else values)
    factors, spectra = zip(*noise.inflated_spectra(len(planes)), strict=True)
    sigma, strengths = _sigma_after(stabiliser, noise), (strength, colour_strength or strength)
    sigmas = [strengths[channel > 0] * factor * sigma for channel, factor in enumerate(factors)]
    # However rare photons are, one of them is no spike.
    least = stabiliser.one_photon if isinstance(stabiliser, Anscombe) else 0.0
    planes, spikes = lift_spikes(planes, [max(sigma, least) for sigma in sigmas])
    return Gaussianised(
        planes,
        sigmas,
        list(spectra),
        stabiliser,
        spikes,
        observation.noise_map,
        noise,
        observation.outside,
        observation.origin,
    )
