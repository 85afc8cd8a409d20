"""What was removed from an image, measured against its noise: the figures by which a result is reviewed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels, significant
from snis_cli.damage.colour import to_opponent
from snis_cli.damage.defects import dilated
from snis_cli.damage.model import Damage
from snis_cli.damage.surface import surface
from snis_cli.patches import local_mean
from snis_cli.restoration.audit import sharpening
from snis_cli.restoration.blocks import Window
from snis_cli.restoration.pipeline import Prepared, RestoredBlock
from snis_cli.restoration.settings import RestoreSettings

# Noise does not explain a departure of so many sigmas in one pixel, or in the mean of a cell of so many
# pixels a side. Gaussian noise does either in under 1 pixel of 1,000.
PIXEL_SIGMAS, CELL_SIGMAS, CELL = 4.5, 3.5, 4
# The most doubtful place is a square of so many cells a side.
PLACE_CELLS = 5
# No blur is known so well that it explains an image to less than this share of its range.
LEAST_SIGMA = 2e-3
# For a value so many sigmas from where its noise is cut off: how far that lifts its mean, in sigmas, and the
# share of the variance that stays.
_STEPS = 32
_ROOM = np.arange(5 * _STEPS) / _STEPS
_TAIL = np.array([math.erfc(room / 2**0.5) / 2 for room in _ROOM])
_LIFT = (np.exp(-(_ROOM**2) / 2) / math.sqrt(2 * math.pi) - _ROOM * _TAIL).astype(np.float32)
_SHARE = (1 - _TAIL - _LIFT * (_ROOM + _LIFT)).astype(np.float32)


@dataclass(frozen=True)
class Residual:
    """Sums over the pixels that were restored from data, so that blocks and planes add up."""

    pixels: int = 0
    before: float = 0.0
    after: float = 0.0
    saturated: int = 0
    judged: int = 0
    """The pixels from which nothing but a known noise was to be removed. The rest are sums over those."""
    removed: float = 0.0
    expected: float = 0.0
    energy: float = 0.0
    """Of the removed brightness, in sigmas."""
    echo: float = 0.0
    """Its product with its neighbours, beyond the noise's own."""
    unexplained: int = 0
    sharpened: float = 0.0
    softened: float = 0.0
    """Where a blur is undone: the energy that blurring the result takes from it, and then a second time."""
    worst: tuple[float, int, int, int] = (-1.0, 0, 0, 0)
    """The most that was removed in one place; and its plane, row and column in the input."""

    def __add__(self, other: "Residual") -> "Residual":
        sums = [a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)]
        return replace(Residual(*sums), worst=max(self.worst, other.worst))

    @property
    def means(self) -> tuple[float, float] | None:
        """Before and after."""
        return (self.before / self.pixels, self.after / self.pixels) if self.pixels else None

    @property
    def measures(self) -> dict[str, float | None]:
        """As `--json` prints them. Four digits do not depend on the order of the sums."""

        def ratio(part: float, whole: float, power: float = 1) -> float | None:
            return significant((part / whole) ** power, 4) if whole and math.isfinite(part / whole) else None

        return {
            "removed": ratio(self.removed, self.expected, 0.5),
            "structure": ratio(self.echo, self.energy),
            "mean_shift": ratio(self.after - self.before, self.pixels),
            "saturated": ratio(self.saturated, self.pixels),
            "unexplained": ratio(self.unexplained, self.judged),
            "sharpening": ratio(self.sharpened, self.softened, 0.5),
        }


@np.errstate(all="ignore")  # Missing pixels may hold anything.
def residual_of(
    block: RestoredBlock,
    number: int,
    source: tuple[Pixels, Pixels | None],
    prepared: Prepared,
    settings: RestoreSettings,
) -> Residual:
    """Of one block of the plane `number`, whose pixels and mask are `source`."""
    damage, factor = prepared.damage, prepared.damage.operator.factor
    rows, columns = (slice(span.start // factor, span.stop // factor) for span in block.area)
    window = Window.read([source[0]], [source[1]], (rows, columns))
    values, known = window.values[:, 0], np.asarray(window.known[:, 0].all(axis=0))
    mean, deviation = (np.moveaxis(np.atleast_3d(each), 2, 0) for each in (block.mean, block.deviation))
    inside = np.asarray(deviation.any(axis=0) | ~deviation.any())  # What is outside the picture is certain.
    shown, (sharpened, softened) = mean, (0.0, 0.0)
    if not (operator := damage.operator).is_identity:
        mean = np.where(inside & np.isfinite(mean), mean, damage.noise.levels[0])
        # Near an edge, what lies beyond it shows.
        inside = ~dilated(np.pad(~inside, 1, constant_values=True), 2 * operator.reach + 1)[1:-1, 1:-1]
        shown, (sharpened, softened) = operator.shown(mean), sharpening(mean, inside, operator)
    known &= inside[::factor, ::factor]
    low, high = damage.clipped
    stored = shown if low is high is None else np.clip(shown, low, high)
    saturated = _saturated(values, known, high)
    sums = (float(np.sum(each, where=known, dtype=np.float64)) / len(values) for each in (values, stored))
    residual = Residual(int(known.sum()), next(sums), next(sums), int(saturated.sum()))
    residual = replace(residual, sharpened=sharpened, softened=softened)

    if high is None:
        known &= ~saturated
    shown, variance = _as_clipped(stored, _variance(shown, window, damage), damage.clipped)
    span = damage.noise.levels[1] - damage.noise.levels[0]
    removed = np.where(known, (values - shown) / span, 0).astype(np.float32, copy=False)
    variance = np.where(known, variance / span**2, 0).astype(np.float32, copy=False)
    learnt = any(getattr(step, "learnt", False) for step in prepared.plan.passes)
    if learnt or settings.flatten or settings.destripe or not variance.any():
        return replace(residual, worst=_worst(_cells(removed[0] ** 2), number, (rows, columns)))
    return _judged(residual, removed, variance, known, damage, (number, (rows, columns)))


def _saturated(values: Array, known: Bools, clipped: float | None) -> Bools:
    """At the top of 8 bits or more, or where the diagnosis found values piled up."""
    top = float(values.max(where=known, initial=0))
    full = top == 1 if values.dtype.kind == "f" else top >= 255 and math.log2(top + 1).is_integer()
    return np.asarray((values == top).any(axis=0) & known) if full or top == clipped else known & False


def _variance(clean: Floats, window: Window, damage: Damage) -> Floats:
    noise = damage.noise
    variance = np.stack([noise.of_channel(c, len(clean)).variance(each) for c, each in enumerate(clean)])
    if noise.field:
        variance = variance * surface(noise.field, *window.places) ** 2
    least = 0 if damage.operator.is_identity else LEAST_SIGMA * (noise.levels[1] - noise.levels[0])
    return np.asarray(variance + least**2)


def _as_clipped(
    clean: Floats, variance: Floats, ends: tuple[float | None, float | None]
) -> tuple[Floats, Floats]:
    """The mean and the variance of what is observed, if Gaussian noise is cut off at these ends."""
    for end, sign in zip(ends, (1, -1), strict=True):
        if end is not None:
            sigma = np.sqrt(variance)
            at = np.fmin(np.abs(clean - end) / sigma * _STEPS, len(_ROOM) - 1).astype(np.intp)
            clean, variance = clean + sign * sigma * _LIFT[at], variance * _SHARE[at]
    return clean, variance


def _judged(
    residual: Residual,
    removed: Floats,
    variance: Floats,
    known: Bools,
    damage: Damage,
    where: tuple[int, Area],
) -> Residual:
    """`removed` and `variance` are zero where a pixel is not `known`."""
    noise, channels = damage.noise, list(damage.channels)
    removed, variance = removed[channels], variance[channels]
    photon = (noise.normalised().gain or 0) ** 2  # However rare photons are, one of them is no departure.
    sigmas = removed / np.sqrt(variance + np.float32(photon + 1e-20))
    lone = np.asarray((np.abs(sigmas) > PIXEL_SIGMAS).any(axis=0))
    planes, spectra = to_opponent(sigmas), noise.spectra(len(sigmas))
    departures = np.max(
        [
            _cells(plane) ** 2 / float(factor**2 * spectrum.covariance(CELL).sum())
            for plane, (factor, spectrum) in zip(planes, spectra, strict=True)
        ],
        axis=0,
    )
    unexplained = np.where(departures > CELL_SIGMAS**2, _cells(known), _cells(lone))
    brightness, correlations = planes[0], spectra[0][1].autocorrelation
    energy = _dot(brightness, brightness)
    echo = _dot(brightness[1:], brightness[:-1]) + _dot(brightness[:, 1:], brightness[:, :-1])
    return replace(
        residual,
        judged=int(known.sum()),
        removed=_dot(removed, removed),
        expected=float(variance.sum()),
        energy=energy,
        echo=(echo - energy * float(correlations[0, 1] + correlations[1, 0])) / 2,
        unexplained=int(unexplained.sum()),
        worst=_worst(departures + _cells(sigmas[0] ** 2) / CELL**2, *where),
    )


def _dot(one: Floats, other: Floats) -> float:
    return float(np.sum(one * other))


def _cells(plane: Array) -> Floats:
    """The sum of each."""
    whole = np.pad(plane, [(0, -side % CELL) for side in plane.shape]).astype(np.float32, copy=False)
    rows = sum((whole[at::CELL] for at in range(1, CELL)), whole[::CELL])
    return sum((rows[:, at::CELL] for at in range(1, CELL)), rows[:, ::CELL])


def _worst(cells: Floats, number: int, area: Area) -> tuple[float, int, int, int]:
    means = np.nan_to_num(local_mean(cells, PLACE_CELLS))
    place = np.unravel_index(means.argmax(), means.shape)
    row, column = (
        min(span.start + int(at) * CELL + CELL // 2, span.stop - 1)
        for span, at in zip(area, place, strict=True)
    )
    return float(means[place]), number, row, column
