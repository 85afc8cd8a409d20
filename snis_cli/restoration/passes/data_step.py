"""The scene nearest to a guess that explains an observation: the data step of the splitting loop.

    x = guess + H^T (H H^T + N / guess_variance)^-1 (y - H guess)

`N` is the noise's covariance. The inverse is taken over the known pixels alone, so nothing
is assumed of missing ones or of the scene beyond the border.
"""

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.operator import Operator, convolve, fast_length
from snis_cli.damage.spectrum import FLOOR, Spectrum

# Of conjugate gradients, which stop when the residual is down to this share of the noise.
MOST_ITERATIONS, TOLERANCE = 25, 0.1
# Pixels, so that the lags of the noise's correlation do not wrap round.
PADDING = 8


class DataStep:
    """For one plane. `deviations` are those of each pixel's noise, whose shape is `spectrum`."""

    def __init__(
        self, operator: Operator, observed: Floats, known: Bools, deviations: Floats, spectrum: Spectrum
    ) -> None:
        self._operator, self._observed, self._known = operator, observed, known
        self._deviations, self._variance = deviations, float(np.mean(deviations**2))
        footprint, factor = operator.footprint, operator.factor
        first = (len(footprint) - 1) % factor
        lags = convolve(footprint, footprint[::-1, ::-1])[first::factor, first::factor]
        self._shape = tuple(fast_length(side + len(lags) + PADDING) for side in observed.shape)
        self._gain = np.abs(np.fft.rfft2(lags, self._shape)).astype(np.float32)
        self._power = None if spectrum.is_white else np.maximum(spectrum.power(self._shape), FLOOR)

    def __call__(self, guess: Floats, guess_variance: float) -> Floats:
        residual = (self._observed - self._operator.forward(guess)) * self._known
        return guess + self._operator.adjoint(self._solve(residual, guess_variance))

    def _filtered(self, plane: Floats, response: Floats) -> Floats:
        transform = np.fft.rfft2(plane, self._shape)
        transform *= response
        filtered = np.fft.irfft2(transform, self._shape)[: len(plane), : plane.shape[1]]
        return np.asarray(filtered * self._known)

    def _noise_times(self, plane: Floats) -> Floats:
        scaled = plane * self._deviations
        coloured = scaled if self._power is None else self._filtered(scaled, self._power)
        return np.asarray(self._deviations * coloured)

    def _solve(self, residual: Floats, guess_variance: float) -> Floats:
        """Preconditioned by the answer for stationary noise on an endless plane."""
        inverse = 1 / (
            self._gain + self._variance / guess_variance * (1 if self._power is None else self._power)
        )
        solution, direction, previous = np.zeros_like(residual), np.zeros_like(residual), np.inf
        for _ in range(MOST_ITERATIONS):
            step = self._filtered(residual, inverse)
            if not (progress := float(np.vdot(residual, step))) > 0:
                break
            direction = step + progress / previous * direction
            effect = self._filtered(direction, self._gain) + self._noise_times(direction) / guess_variance
            length = progress / float(np.vdot(direction, effect))
            solution += length * direction
            residual, previous = residual - length * effect, progress
            if np.vdot(residual, residual) < TOLERANCE**2 * self._variance * residual.size:
                break
        return solution
