"""Stationary Gaussian noise in one plane: its power at each frequency, and how to make it white."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.damage.surface import interpolated

Lags = tuple[float, ...]
# No direction is trusted to hold less than this share of the noise's variance: the model is never
# exact, and whitening magnifies its errors.
FLOOR = 0.15
# Frequencies along each axis in a table of the power. Correlations die out well within half of it.
GRID = 64
# Pixels mirrored round a plane before it is filtered, so that opposite edges do not meet.
MIRRORED = 16
# The quantile of a spectrum's power that counts as its highest: about that at 0.06 cycles a pixel.
STRONGEST = 0.99
# The knots of a `Polar` spectrum: radii in cycles a pixel, and directions spread over half a turn.
RINGS, DIRECTIONS = (0.03, 0.06, 0.11, 0.18, 0.27, 0.38, 0.52), 8


@dataclass(frozen=True)
class Whitening:
    """Symmetric matrices that make the noise of a patch independent, and that undo it."""

    forward: Floats
    inverse: Floats


class Rolloff(NamedTuple):
    """Butterworth's shape: level at low frequencies, then falling to a floor. Demosaicing, a camera's own
    smoothing and compression all leave noise near it."""

    corner_x: float
    """In cycles a pixel: where the power along a row has fallen halfway."""
    corner_y: float
    order: float
    """Beyond the corner, the power falls as this power of the frequency."""
    floor: float
    """As a share of the power at low frequencies."""

    def power(self, down: Floats, across: Floats) -> Floats:
        squares = (down[:, None] / self.corner_y) ** 2 + (across / self.corner_x) ** 2
        return np.asarray(self.floor + (1 - self.floor) / (1 + squares ** (self.order / 2)))


class Polar(NamedTuple):
    """Any spectrum, such as that of streaks, as a table. Its logarithm is linear between the knots."""

    amplitudes: tuple[float, ...]
    """The square root of the power at each of the `RINGS`; or, ring by ring, in each of the `DIRECTIONS`."""

    def power(self, down: Floats, across: Floats) -> Floats:
        logs = 2 * np.log(self.amplitudes)
        if len(logs) == len(RINGS):
            return np.asarray(np.exp(np.interp(np.hypot(down[:, None], across), RINGS, logs)))
        knots, weights = polar_knots(down, across)
        return np.asarray(np.exp((logs[knots] * weights).sum(axis=0)))


def polar_knots(down: Floats, across: Floats) -> tuple[Ints, Floats]:
    """(4, down, across): the knots of a `Polar` table round each frequency, and their weights."""
    ring = np.interp(np.hypot(down[:, None], across), RINGS, np.arange(len(RINGS)))
    turn = np.arctan2(down[:, None], across) % np.pi * (DIRECTIONS / np.pi)
    inner, before = np.minimum(ring.astype(np.intp), len(RINGS) - 2), turn.astype(np.intp)
    corners = [(inner + out, before + on) for out in (0, 1) for on in (0, 1)]
    return (
        np.stack([r * DIRECTIONS + t % DIRECTIONS for r, t in corners]),
        np.stack([(1 - np.abs(ring - r)) * (1 - np.abs(turn - t)) for r, t in corners]),
    )


def shape_of(numbers: Sequence[float]) -> Rolloff | Polar | None:
    """From a row of `--spectrum`, after its factor."""
    if len(numbers) == len(Rolloff._fields):
        return Rolloff(*numbers)
    return Polar(tuple(numbers)) if numbers else None


@dataclass(frozen=True)
class Spectrum:
    """The shape of a noise whose variance is 1."""

    across: Lags = ()
    """The correlation between pixels 1, 2, ... apart in a row."""
    down: Lags = ()
    rolloff: Rolloff | Polar | None = None
    pedestal: float = 0.0
    """White power that is added, over the variance of the rest."""

    @property
    def is_white(self) -> bool:
        return not (any(self.across + self.down) or self.rolloff)

    def _power_at(self, down: Floats, across: Floats) -> Floats:
        power = np.outer(_power_of(self.down, down), _power_of(self.across, across))
        return power * self.rolloff.power(down, across) if self.rolloff else power

    @cached_property
    def _total(self) -> float:
        return float(self._power_at(np.fft.fftfreq(GRID), np.fft.fftfreq(GRID)).mean())

    def flattened(self, share: float) -> tuple["Spectrum", float]:
        """With each frequency raised this share of the way to the strongest; and the ratio of variances."""
        if self.is_white or not share:
            return self, 1.0
        frequencies = np.fft.fftfreq(GRID)
        strongest = float(np.quantile(self.power_at(frequencies, frequencies), STRONGEST))
        return replace(self, pedestal=share * strongest / (1 - share)), 1 - share + share * strongest

    def power(self, shape: tuple[int, ...]) -> Floats:
        """At the frequencies of a real Fourier transform of a plane of this shape."""
        return self.power_at(np.fft.fftfreq(shape[-2]), np.fft.rfftfreq(shape[-1]))

    def power_at(self, down: Floats, across: Floats) -> Floats:
        return ((self._power_at(down, across) / self._total + self.pedestal) / (1 + self.pedestal)).astype(
            np.float32
        )

    @cached_property
    def autocorrelation(self) -> Floats:
        """(GRID, GRID), by the distance down and across."""
        return np.fft.irfft2(self.power((GRID, GRID)).astype(np.float64))

    def covariance(self, size: int) -> Floats:
        """Between the pixels of a square patch."""
        rows, columns = np.indices((size, size)).reshape(2, -1)
        return np.asarray(self.autocorrelation[rows[:, None] - rows, columns[:, None] - columns])

    def whitening(self, size: int) -> Whitening | None:
        """None for white noise, which needs none."""
        return None if self.is_white else _whitening(self, size)

    def filtered(self, planes: Floats, exponent: float) -> Floats:
        """`planes` (..., H, W) times the power to this exponent: -0.5 whitens, and 0.5 undoes that."""
        if self.is_white:
            return planes
        height, width = planes.shape[-2:]
        # Sides that are multiples of 32 transform quickly.
        sides = [(MIRRORED, MIRRORED + -length % 32) for length in (height, width)]
        padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + sides, mode="symmetric")
        transform = np.fft.rfft2(padded)
        transform *= _gain(self, padded.shape[-2:], exponent)
        return np.fft.irfft2(transform)[..., MIRRORED : MIRRORED + height, MIRRORED : MIRRORED + width]

    def coloured_variance(self, white: Floats) -> Floats:
        """A Wiener filter's error in whitened units, taken back out of them.

        An error of `t` is what passing the share `t` of all frequencies leaves, and pictures make a
        filter pass the lowest ones. The error also holds detail lost at all the others, where the noise's
        power says nothing, so the result lies halfway to `t` by ratio.
        """
        if self.is_white:
            return white
        frequencies = np.hypot(np.fft.fftfreq(GRID)[:, None], np.fft.rfftfreq(GRID)).ravel()
        power = np.maximum(self.power((GRID, GRID)), FLOOR).ravel()[frequencies.argsort(kind="stable")]
        passed = np.append(0, power.cumsum()) / len(power)
        coloured = interpolated(white.clip(0, 1), np.linspace(0, 1, len(passed)), passed)
        return np.asarray(np.sqrt(white * np.maximum(coloured, 0)), np.float32)


def _power_of(lags: Lags, frequencies: Floats) -> Floats:
    waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(1, len(lags) + 1)))
    return np.asarray(np.maximum(1 + 2 * waves @ np.array(lags), 0))


@lru_cache(maxsize=8)
def _gain(spectrum: Spectrum, shape: tuple[int, ...], exponent: float) -> Floats:
    return np.asarray(np.maximum(spectrum.power(shape), FLOOR) ** exponent)


@lru_cache(maxsize=16)
def _whitening(spectrum: Spectrum, size: int) -> Whitening:
    variances, axes = np.linalg.eigh(spectrum.covariance(size))
    deviations = np.sqrt(np.maximum(variances, FLOOR))
    return Whitening(*(((axes * deviations**sign) @ axes.T).astype(np.float32) for sign in (-1, 1)))


def coloured(white: Floats, spectrum: Spectrum) -> Floats:
    """Give a plane of independent noise this spectrum, keeping its variance."""
    if spectrum.is_white:
        return white
    return np.fft.irfft2(np.fft.rfft2(white) * np.sqrt(spectrum.power(white.shape)), white.shape)
