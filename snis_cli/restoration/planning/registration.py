"""Registration of the examples to an image: turn, size, skew and phase, by the evidence for its patches.

A geometry is kept until another beats it significantly, and simple ones are asked first. That rounds
what is found, so that the images of a batch that lies one way share their moved examples.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.spectrum import Spectrum
from snis_cli.damage.stabilise import Stabiliser
from snis_cli.diagnosis.sampling import WINDOW_SIDE
from snis_cli.engine.smooth import smooth_prior
from snis_cli.index.model import Index
from snis_cli.patches import extract, window_sums
from snis_cli.prior.geometry import Geometry
from snis_cli.prior.templates import Shape, templates
from snis_cli.restoration.gaussianise import Gaussianised

# The side in pixels and the number of templates. Turn, size and skew show in large patches. Phase shows only
# among templates so dense that they hold the very patch, as those of small ones can be.
LARGE, SMALL = Shape(12, 4000), Shape(5, 32_000)
# Patches at each look of a sequential test, which goes on for as long as a comparison is undecided.
STEPS = (32, 96, 224, 480, 992)
# To win, a geometry's mean log-likelihood ratio must be this many standard errors.
STANDARD_ERRORS = 2.0
# And this many nats a patch: to be worth a search, to be worth a less simple geometry, and for phases.
WORTH_SEARCH, WORTH_DETAIL, WORTH_PHASES = 2.0, 0.5, 0.1
# A smaller image cannot settle anything.
FEWEST_PIXELS = 2000
# A patch says something of geometry if it has this many times the variance of its noise.
INFORMATIVE = 1.5
# The least difference of logarithms between the sizes tried at first, and then within `NEAR` of the best.
# An error of half the fine one costs little.
COARSE, FINE, NEAR = 0.085, 0.035, 0.13
# In degrees. One moves the edge of a patch by a seventh of a pixel, which the phases cover.
SKEWS = (0, 3, -3, 6, -6, 9, -9)
OFF_GRID = Geometry(phases=True)


@dataclass(frozen=True, eq=False)
class NoisyPlane:
    values: Floats
    sigma: float
    spectrum: Spectrum = Spectrum()  # noqa: RUF009 (frozen)
    stabiliser: Stabiliser | None = None
    outside: Bools | None = None

    @classmethod
    def of(cls, noisy: Gaussianised) -> "NoisyPlane":
        """The brightness of the first plane."""
        outside = None if noisy.outside is None else noisy.outside[0, 0]
        return cls(noisy.planes[0, 0], noisy.sigmas[0], noisy.spectra[0], noisy.stabiliser, outside)

    def patches(self, size: int, count: int, within: int | None = None) -> Floats:
        """From the middles of the same random squares of side `within`. None lies across two windows."""
        rng, within = np.random.default_rng(0), within or size
        places = np.array([rng.integers(0, length - within + 1, count) for length in self.values.shape])
        if self.outside is not None and len(inside := np.argwhere(~window_sums(self.outside, within))):
            places = rng.choice(inside, count).T
        rows, columns = (
            np.minimum(places, (places // WINDOW_SIDE + 1) * WINDOW_SIDE - within) + (within - size) // 2
        )
        return extract(self.values, rows * self.values.shape[1] + columns, size)


def find_geometry(plane: NoisyPlane, index: Index, turns_only: bool = False) -> Geometry:
    """An image that fits is compared with a few neighbouring geometries only, mostly on the first step."""
    if min(plane.values.shape) < LARGE.side or plane.values.size < FEWEST_PIXELS:
        return Geometry()
    large = _Contest(plane, index, LARGE)
    turns = range(1 if index.atlas.augmented else 4)
    if turns_only:
        tried = [Geometry(turn) for turn in turns]
        return (
            large.simplest(tried)
            if any(large.beats(each, tried[0], WORTH_SEARCH) for each in tried)
            else tried[0]
        )
    small = _Contest(plane, index, SMALL)
    near = [replace(OFF_GRID, turns=turn) for turn in turns[1:]] + [
        _sized(OFF_GRID, size) for size in (1.5, 2 / 3)
    ]
    if not (
        small.beats(OFF_GRID, Geometry(), WORTH_PHASES)
        or any(large.beats(each, OFF_GRID, WORTH_SEARCH) for each in near)
    ):
        return Geometry()
    found = large.simplest(
        _sized(replace(OFF_GRID, turns=turn), size) for size in _sizes(COARSE) for turn in turns
    )
    found = large.simplest(replace(found, skew=float(skew)) for skew in SKEWS)
    nearby = (size for size in _sizes(FINE) if abs(np.log(size / found.size)) < NEAR)
    found = large.simplest(_sized(found, size) for size in nearby)
    on_grid = Geometry(found.turns)
    return (
        on_grid
        if found == replace(on_grid, phases=True) and not small.beats(found, on_grid, WORTH_PHASES)
        else found
    )


def _sizes(gap: float) -> list[float]:
    """Ratios from 1/2 to 2, at least `gap` apart. The simplest come first, as those of usual resolutions."""
    sizes = [1.0]
    for above in range(2, round(1 / gap) + 1):
        for below in range((above + 1) // 2, above):
            if np.abs(np.log(np.divide(sizes, above / below))).min() >= gap:
                sizes += [above / below, below / above]
    return sizes


def _sized(geometry: Geometry, size: float) -> Geometry:
    return replace(geometry, size=round(float(size), 3))


@dataclass(eq=False)
class _Contest:
    """Compares geometries on the same patches of a plane."""

    plane: NoisyPlane
    index: Index
    shape: Shape
    _known: dict[Geometry, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        plane, side = self.plane, self.shape.side
        patches = plane.patches(side, 2 * STEPS[-1])
        variances = patches.var(axis=1)
        patches = patches[variances > max(INFORMATIVE * plane.sigma**2, np.median(variances))]
        whitening = plane.spectrum.whitening(side)
        self._degraded = patches @ whitening.forward if whitening else patches
        self._smooth: dict[tuple[int, int], Floats] = {}

    def _unmatched(self, start: int, stop: int) -> Floats:
        """A patch that no template resembles would favour the most blurred ones. This speaks for it."""
        if (start, stop) not in self._smooth:
            prior, noise = smooth_prior(self.shape.side, self.plane.spectrum), self.plane.sigma**2
            self._smooth[start, stop] = prior.log_evidence(self._degraded[start:stop], noise)
        return self._smooth[start, stop]

    def evidence(self, geometry: Geometry, count: int = STEPS[1]) -> Floats:
        """Nats for each patch, if it is its nearest template plus the noise, or more if need be."""
        known, plane = self._known.get(geometry, np.zeros(0, np.float32)), self.plane
        if len(degraded := self._degraded[len(known) : count]):
            # Turning a few patches back is quicker than turning the templates; white noise allows it.
            back, side = geometry.turns * plane.spectrum.is_white, self.shape.side
            degraded = np.rot90(degraded.reshape(-1, side, side), -back, axes=(1, 2)).reshape(degraded.shape)
            rest = replace(geometry, turns=geometry.turns - back)
            seen = templates(self.index, self.shape, rest, plane.stabiliser, plane.spectrum)
            pixels = degraded.shape[1]
            errors = seen.distances(degraded) / pixels
            variances = np.maximum(errors, plane.sigma**2)
            matched = -pixels * (np.log(variances) + errors / variances) / 2 - np.log(seen.contenders.count)
            either = np.logaddexp(matched, self._unmatched(len(known), count))
            known = self._known[geometry] = np.append(known, either)
        return known[:count]

    def beats(self, rival: Geometry, holder: Geometry, worth: float) -> bool:
        if len(self._degraded) < STEPS[0] or rival == holder:
            return False
        for count in STEPS:
            log_ratios = self.evidence(rival, count) - self.evidence(holder, count)
            # The patches of a small image overlap, and so say the same.
            independent = min(len(log_ratios), self.plane.values.size / self.shape.side**2)
            mean, margin = log_ratios.mean(), STANDARD_ERRORS * log_ratios.std() / np.sqrt(independent)
            # An early verdict is one of several looks, so it has to be plainer.
            if mean + margin < worth or mean > 2 * margin or independent < len(log_ratios):
                break
        return bool(mean > max(margin, worth))

    def simplest(self, geometries: Iterable[Geometry]) -> Geometry:
        """The first that the likeliest does not beat."""
        tried = list(geometries)
        if len(self._degraded) < STEPS[0]:
            return tried[0]
        best = max(tried, key=lambda each: float(self.evidence(each).mean()))
        return next(each for each in tried if not self.beats(best, each, WORTH_DETAIL))
