"""How likely a neighbourhood is under each variance of the noise, knowing little about pictures.

In suitable axes a coefficient has variance `v * (noise_k + ratio * picture_k)`. The picture's spectrum
falls with frequency and its `ratio` to the noise differs from place to place, so it is summed out; the
noise is the floor that every neighbourhood stands on.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.damage.spectrum import Spectrum
from snis_cli.diagnosis.sampling import Sample
from snis_cli.engine.kernel import softmax
from snis_cli.patches import cosine_basis

# The picture's variance in a pixel, as a multiple of the noise's.
RATIOS = np.append(0, np.geomspace(0.1, 1e5, 12))
# How fast the picture's power falls with frequency, and how much it is drawn out along the rows.
SHAPES = ((2.4, 1.0), (4.0, 1.0), (3.2, 4.0), (3.2, 0.25))
# The same for the sharp marks of print.
SHARP_RATIOS, SHARP_SLOPE = np.array([0, 2, 8, 40, 200, 1500, 2e4]), 1.6
# Between scattered pixels, the picture's squared differences grow as this power of distance.
ROUGHNESS = 1.3
# Its spectrum is also tried at these powers, for smoother pictures.
STEEPNESS = (1.0, 1.7)
# In cycles a pixel: where a spectrum is tabulated.
FREQUENCIES = (np.arange(32) + 0.5) / 64


@dataclass(frozen=True, eq=False)
class Distances:
    """N neighbourhoods, each measured against J kinds of picture, under noise of variance 1."""

    squares: Floats
    """(J, N), squared Mahalanobis distances."""
    log_determinants: Floats
    """(J, N) or (J, 1)"""
    freedom: int

    @classmethod
    def of(cls, energies: Floats, totals: Floats) -> "Distances":
        """From squared coefficients (N, K), and their variances (J, K)."""
        totals = totals.astype(np.float32)
        return cls((1 / totals) @ energies.T, np.log(totals).sum(axis=1, keepdims=True), totals.shape[1])

    def log_evidence(self, variances: Floats) -> Floats:
        """(G, N), less the constant in 2 pi, for variances of shape (G, 1) or (G, N)."""
        scores = self.squares * (-0.5 / variances[:, None]).astype(np.float32)
        scores -= 0.5 * self.log_determinants + np.log(np.float32(len(self.squares)))
        return np.asarray(softmax(scores, axis=1)[0] - 0.5 * self.freedom * np.log(variances))


@cache
def _response(side: int) -> Floats:
    """(cosine, frequency): how each cosine of a patch shares out its attention."""
    power = np.abs(cosine_basis(side) @ np.exp(2j * np.pi * np.outer(np.arange(side), FREQUENCIES))) ** 2
    return np.asarray(power / power.sum(axis=1, keepdims=True))


def by_cosine(power: Floats, height: int, width: int) -> Floats:
    """(..., K): the variance in each cosine of a patch but the constant one, for a power at `FREQUENCIES`."""
    return np.reshape(_response(height) @ power @ _response(width).T, (*power.shape[:-2], -1))[..., 1:]


@cache
def picture_shapes(side: int) -> Floats:
    """(J, side^2 - 1): each kind of picture's variance in each cosine but the constant one; 1 on average."""
    down, across = np.indices((side, side)).reshape(2, -1)[:, 1:]
    powers = np.array([np.hypot(down, across * stretch) ** -slope for slope, stretch in SHAPES])
    return np.asarray(powers / powers.mean(axis=1, keepdims=True))


def cosine_energies(patches: Floats, side: int) -> Floats:
    """(N, side^2 - 1), the squared cosine coefficients without the constant one."""
    basis = np.kron(cosine_basis(side), cosine_basis(side))[1:]
    return np.asarray(((patches - patches[:, :1]).astype(np.float32) @ basis.T) ** 2)


def detail_energies(sample: Sample) -> Floats:
    """(3, N): the mean energy of the finest diagonal cosines, of the next, and of all."""
    if not sample.side:
        return np.tile(sample.brightness.var(axis=1), (3, 1))
    energies = cosine_energies(sample.brightness, sample.side)
    down, across = np.indices((sample.side,) * 2).reshape(2, -1)[:, 1:] / sample.side
    finest = down + across >= 1.25
    fine = (down + across >= 0.875) & (np.minimum(down, across) >= 0.25) & ~finest
    return np.stack([energies[:, ring].mean(axis=1) for ring in (finest, fine, slice(None))])


def smooth_distances(sample: Sample, spectrum: Spectrum) -> Distances:
    """Of the sample's brightness. Scattered pixels are taken to have independent noise."""
    noise = by_cosine(spectrum.power_at(FREQUENCIES, FREQUENCIES), sample.side, sample.side)
    totals = (RATIOS[:, None, None] * picture_shapes(sample.side) + noise).reshape(-1, len(noise))
    return Distances.of(cosine_energies(sample.brightness, sample.side), totals)


def _scattered_distances(values: Floats, places: Ints) -> Distances:
    """Each group has axes of its own: those of the picture's covariance between its pixels."""
    size = values.shape[1]
    contrasts = cosine_basis(size)[1:].astype(np.float64)
    apart = np.hypot(*(places[:, :, None, axis] - places[:, None, :, axis] for axis in (0, 1)))
    powers, axes = np.linalg.eigh(contrasts @ -(apart**ROUGHNESS) @ contrasts.T)
    energies = np.einsum("nd,ndk->nk", (values - values[:, :1]) @ contrasts.T, axes) ** 2
    shapes = [powers.clip(0) ** steepness for steepness in STEEPNESS]
    totals = 1 + np.concatenate([RATIOS[:, None, None] * (s / s.mean(axis=1, keepdims=True)) for s in shapes])
    squares, log_determinants = (energies / totals).sum(axis=2), np.log(totals).sum(axis=2)
    return Distances(squares.astype(np.float32), log_determinants.astype(np.float32), size - 1)


def piecewise_evidence(patches: Floats, side: int, variances: Floats) -> Floats:
    """(G, N) under white noise, for small print and the like: sharp in parts of a patch, blank in others.

    No whole patch of dense text is blank, but a quarter of one or a strip between two lines often is.
    """

    def sharp(coefficients: Floats, power: Floats) -> Floats:
        totals = 1 + np.outer(SHARP_RATIOS, power / power.mean())
        return Distances.of(coefficients**2, totals).log_evidence(variances)

    squares = (patches - patches[:, :1]).astype(np.float32).reshape(-1, side, side)
    evidences = []
    for height, width in ((side // 2, side // 2), (2, side)):
        pieces = squares.reshape(len(squares), -1, height, side // width, width).swapaxes(2, 3)
        basis = np.kron(cosine_basis(height), cosine_basis(width))
        coefficients = pieces.reshape(-1, height * width) @ basis.T
        frequencies = np.hypot(*(np.indices((height, width)).reshape(2, -1) / [[height], [width]]))[1:]
        within = sharp(coefficients[:, 1:], frequencies**-SHARP_SLOPE)
        means = coefficients[:, 0].reshape(len(squares), -1)
        between = sharp(means @ cosine_basis(means.shape[1])[1:].T, np.ones(means.shape[1] - 1))
        evidences.append(within.reshape(len(variances), len(squares), -1).sum(axis=2) + between)
    return np.asarray(np.logaddexp(*evidences) - np.log(2))
