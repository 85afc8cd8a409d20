"""Transforms after which noise that follows the level is nearly Gaussian, and as strong at every level.

They take a normalised noise and arrays whose first axis is the channel. Black stays at 0 and white at 1.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.noise import DARKEST, Noise
from snis_cli.damage.surface import interpolated
from snis_cli.patches import local_mean

# Above this many photons the mean of the transform is `2 sqrt(rate + 1/8)` to four places.
TABULATED = 40.0
# In photons squared: even black is never quite certain.
DARK_VARIANCE = 0.1
# Points at which the transform of a noise-level function is tabulated.
POINTS = 256
# Speckle's logarithm has a long tail of dark dots. They are raised by this share of the level round them,
# over the looks; that level is taken within a square of so many pixels a side.
TAIL, AROUND = 0.2, 5
# Coarse grains have whole dark lanes between them, the more so in an amplitude. There the share is over the
# root of the looks.
COARSE_TAIL, COARSE_AROUND = 0.3, 9


@cache
def _table() -> tuple[Floats, Floats]:
    """Rates, and the transform's mean at each; the line goes on below zero, to stay invertible."""
    rates, counts = np.linspace(1e-4, np.sqrt(TABULATED), 400) ** 2, np.arange(120)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    means = np.exp(np.outer(np.log(rates), counts) - rates[:, None] - log_factorials) @ _anscombe(counts)
    slope = _anscombe(np.array(1)) - means[0]
    return np.append(-1e6, rates), np.append(means[0] - 1e6 * slope, means)


def _anscombe(counts: Floats) -> Floats:
    return np.asarray(2 * np.sqrt(np.maximum(counts + 3 / 8, 0)))


def _expected(rates: Floats) -> Floats:
    return np.where(rates < TABULATED, np.interp(rates, *_table()), 2 * np.sqrt(np.abs(rates + 1 / 8)))


@dataclass(frozen=True)
class Anscombe:
    """The generalised Anscombe transform, for photon noise."""

    noise: Noise

    @property
    def _ends(self) -> tuple[float, float]:
        black, white = _expected(self.noise.counts(np.array([0.0, 1.0])))
        return float(black), float(white - black)

    @property
    def one_photon(self) -> float:
        """About the step from no photon to one."""
        return 1 / self._ends[1]

    @property
    def sigma(self) -> float:
        """Of the transformed noise, which falls short of the nominal where photons are very few."""
        rate = max(float(self.noise.counts(np.array(1.0))), 0.01)
        return float(np.sqrt(1 - np.exp(-0.75 * rate))) / self._ends[1]

    def observed(self, values: Floats) -> Floats:
        black, span = self._ends
        return np.asarray(
            (_anscombe(self.noise.counts(values.astype(np.float64))) - black) / span, np.float32
        )

    def clean(self, values: Floats) -> Floats:
        """The mean of `observed` for these clean values."""
        black, span = self._ends
        return np.asarray(
            (_expected(self.noise.counts(values.astype(np.float64))) - black) / span, np.float32
        )

    def inverse(self, transformed: Floats) -> Floats:
        """The inverse of `clean`, so free of the bias that inverting `observed` has."""
        (black, span), (rates, means) = self._ends, _table()
        mean = black + span * transformed.astype(np.float64)
        rate = np.where(mean < means[-1], np.interp(mean, means, rates), mean**2 / 4 - 1 / 8)
        return np.asarray((rate - self.noise.counts(np.array(0.0))) * (self.noise.gain or 1), np.float32)

    def stretch(self, clean: Floats) -> Floats:
        """The factor by which the transform divided variances at these values."""
        return np.asarray(
            (self.noise.variance(clean) + DARK_VARIANCE * (self.noise.gain or 1) ** 2) / self.sigma**2
        )


@dataclass(frozen=True)
class Integral:
    """`t(x) = integral of dx / sigma(x)`, for a noise-level function. All channels get one sigma."""

    noise: Noise
    channels: int

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats, float]:
        """Levels; for each channel `t` at them, and its mean under the noise; and the resulting sigma."""
        assert self.noise.curve is not None
        knots, variances = self.noise.curve[0], self.noise.curves(self.channels)
        reach = 4 * np.sqrt(variances.max())
        levels = np.linspace(knots[0] - reach, knots[-1] + reach, POINTS)
        sigmas = np.sqrt([np.interp(levels, knots, row) for row in variances])
        plain = np.cumsum((levels[1] - levels[0]) / sigmas, axis=1)
        means = np.array(
            [
                sum(interpolated(levels + side * sigma, levels, row) for side in (-1, 1)) / 2
                for sigma, row in zip(sigmas, plain, strict=True)
            ]
        )
        # Noise that falls with the level has been through a tone curve, which `t` goes some way to undo.
        # There the mean after the transform is the truer one, and its bias is left in.
        means = np.minimum(means, plain)
        means = np.maximum.accumulate(means, axis=1) + np.linspace(0, 1e-6, POINTS)
        black, white = np.array([interpolated(np.array([0.0, 1.0]), levels, row) for row in means]).T[
            ..., None
        ]
        span = float(np.mean(white - black))
        return levels, (plain - black) / span, (means - black) / span, 1 / span

    @property
    def sigma(self) -> float:
        return self._tables[3]

    def observed(self, values: Floats) -> Floats:
        levels, plain = self._tables[:2]
        return np.stack([interpolated(plane, levels, row) for plane, row in zip(values, plain, strict=True)])

    def clean(self, values: Floats) -> Floats:
        """The mean of `observed`, and over the channels, for these clean greys."""
        return interpolated(values, self._tables[0], self._tables[2].mean(axis=0))

    def inverse(self, transformed: Floats) -> Floats:
        levels, _, means, _ = self._tables
        even = np.linspace(means[:, 0], means[:, -1], 4 * POINTS, axis=1)
        rows = zip(transformed, even, means, strict=True)
        return np.stack([interpolated(plane, at, np.interp(at, row, levels)) for plane, at, row in rows])

    def stretch(self, clean: Floats) -> Floats:
        levels, plain = self._tables[:2]
        rows = zip(clean, np.gradient(plain, levels, axis=1) ** -2, strict=True)
        return np.stack([interpolated(plane, levels, row) for plane, row in rows])


@dataclass(frozen=True)
class Logarithm:
    """`t(y) = log(y + tail * level round y)`, for speckle."""

    noise: Noise

    @cached_property
    def _tail(self) -> float:
        looks = self.noise.looks or 1
        return TAIL / looks**2 if self.noise.is_independent else COARSE_TAIL / math.sqrt(looks)

    @cached_property
    def _moments(self) -> tuple[float, float, float]:
        """For a level of 1: the mean logarithm of the speckle, and the mean and the deviation of `t`."""
        looks = self.noise.looks or 1
        logs = np.linspace(-12 / min(looks, math.sqrt(looks)), 6 / math.sqrt(looks), 1000)
        density = np.exp(looks * (logs - np.expm1(logs)))
        density /= density.sum()
        raised = np.log(np.exp(logs) + self._tail)
        mean = float(density @ raised)
        return float(density @ logs), mean, math.sqrt(density @ (raised - mean) ** 2)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The light of black, and the logarithm of white's over that."""
        zero = self.noise.offset or 0
        black = -zero if zero < 0 else DARKEST
        return black, max(math.log(max(1 - zero, black) / black), 0.01)

    @property
    def sigma(self) -> float:
        return self._moments[2] / self._ends[1]

    def _light(self, values: Floats) -> Floats:
        return np.asarray(
            np.maximum(values - np.float32(self.noise.offset or 0), np.float32(DARKEST * self._ends[0]))
        )

    def observed(self, values: Floats) -> Floats:
        (bias, mean, _), (black, span), light = self._moments, self._ends, self._light(values)
        side = AROUND if self.noise.is_independent else COARSE_AROUND
        around = np.exp(local_mean(np.log(light), side) - bias)
        return np.asarray((np.log((light + self._tail * around) / black) - mean) / span, np.float32)

    def clean(self, values: Floats) -> Floats:
        black, span = self._ends
        return np.asarray(np.log(np.maximum(self._light(values), black / 2) / black) / span, np.float32)

    def inverse(self, transformed: Floats) -> Floats:
        black, span = self._ends
        return np.asarray(
            black * np.exp((span * transformed).clip(-40, 40)) + (self.noise.offset or 0), np.float32
        )

    def stretch(self, clean: Floats) -> Floats:
        return np.asarray((self._light(clean) * self._ends[1]) ** 2)


Stabiliser = Anscombe | Integral | Logarithm


def stabiliser_for(noise: Noise, channels: int) -> Stabiliser | None:
    if noise.looks:
        return Logarithm(noise)
    return Anscombe(noise) if noise.counts_photons else Integral(noise, channels) if noise.curve else None
