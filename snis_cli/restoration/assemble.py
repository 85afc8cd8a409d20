"""Run an engine over a plane, tile by tile, and put its overlapping patches together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.engine.posterior import Engine, Observed
from snis_cli.forking import can_fork, forked_map
from snis_cli.native.overlap import add_moments
from snis_cli.parallel import ordered_map
from snis_cli.patches import extract, grid, lattice, window_sums

Piece = TypeVar("Piece")
Result = TypeVar("Result")
Tile = tuple[range, range]
"""The rows and columns at which a tile's patches start."""

# A patch whose variance is below this share of its input's gains no more say in the average;
# beyond it, its say falls as this power.
CONFIDENCE, CONFIDENCE_POWER = 0.003, -0.7
# The standard deviation of the taper on a patch, as a share of its side: its rim has the least context.
TAPER = 0.28


@dataclass(frozen=True)
class Executor:
    """How work is cut up and shared out. None of this changes the result beyond rounding."""

    jobs: int = 1
    tile_values: int = 2_000_000
    """Pixels of all the patches of one tile together."""
    advance: Callable[[float], None] = field(default=lambda share: None)
    """Told each share of the work as it is done."""

    def map(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], releases_gil: bool = False
    ) -> Iterator[Result]:
        """The results in the pieces' order, so that sums round alike whatever the number of jobs."""
        jobs = min(self.jobs, len(pieces))
        forks = jobs > 1 and not releases_gil and can_fork()
        for result in (forked_map if forks else ordered_map)(work, pieces, jobs):
            yield result
            self.advance(1 / len(pieces))

    def share(self, work: Callable[[Piece, "Executor"], Result], pieces: Sequence[Piece]) -> Iterator[Result]:
        """In order. If pieces are few, their tiles are shared too, among cores that would be idle."""
        if min(len(pieces), self.jobs) > 1:
            inner = Executor(-(-2 * self.jobs // len(pieces)), self.tile_values)
            return self.map(lambda piece: work(piece, inner), pieces)
        return (work(piece, self.part(len(pieces))) for piece in pieces)

    def part(self, parts: float) -> "Executor":
        """For one of so many equal parts of the work."""
        return replace(self, advance=lambda share: self.advance(share / parts))


@dataclass(frozen=True)
class Layout:
    """Where patches lie, and how they are averaged."""

    size: int
    spacing: int = 1
    """Pixels of the plane for each patch, on a staggered lattice."""
    stride: int | None = None
    """A square grid instead."""
    centres: bool = False
    """Every pixel comes from the patch that it is nearest the centre of."""

    def starts(
        self, tile: Tile, shape: tuple[int, ...], origin: tuple[int, int] = (0, 0)
    ) -> tuple[Ints, Ints]:
        if not (self.stride or self.centres):
            return lattice(*tile, shape, self.size, self.spacing, origin)
        axes = [grid(length, self.size, self.stride or 1) for length in shape]
        inside = [
            axis[(axis >= span.start) & (axis < span.stop)] for axis, span in zip(axes, tile, strict=True)
        ]
        rows, columns = np.meshgrid(*inside, indexing="ij")
        return rows.ravel(), columns.ravel()

    def taper(self, plain: bool) -> Floats:
        if self.centres:
            # So steep that only the most central patch counts, which at the border is off centre.
            return np.asarray(1e-6 ** np.abs(np.arange(self.size) - self.size // 2))
        return np.ones(self.size, np.float32) if plain else bell(self.size, TAPER)


def bell(size: int, deviation: float) -> Floats:
    """A Gaussian taper, with its deviation as a share of the size."""
    offsets = np.arange(size, dtype=np.float32) - (size - 1) / 2
    return np.asarray(np.exp(-0.5 * (offsets / (deviation * size)) ** 2))


@dataclass(frozen=True)
class Estimate:
    mean: Floats
    variance: Floats
    """That of the patches over a pixel, plus their disagreement; infinite where there were none."""

    @classmethod
    def stacked(cls, parts: list["Estimate"]) -> "Estimate":
        """Their channels, one after another."""
        return cls(np.concatenate([p.mean for p in parts]), np.concatenate([p.variance for p in parts]))

    @classmethod
    def gathered(
        cls, shape: tuple[int, ...], of_plane: Callable[[tuple[int, ...]], "Estimate"]
    ) -> "Estimate":
        """From one estimate for each index into the axes before the rows and columns."""
        whole = cls(np.empty(shape, np.float32), np.empty(shape, np.float32))
        for at in np.ndindex(shape[:-2]):
            part = of_plane(at)
            whole.mean[at], whole.variance[at] = part.mean, part.variance
        return whole


@dataclass(frozen=True)
class Planes:
    """The planes that an engine's `Observed` patches are cut from."""

    observed: Floats
    known: Bools | None = None
    pilot: Floats | None = None
    wanted: Bools | None = None
    """Only patches that touch these pixels are estimated."""
    noise_map: Floats | None = None
    """The factor on the noise's standard deviation at each pixel."""
    origin: tuple[int, int] = (0, 0)


def tiles(shape: tuple[int, ...], size: int, side: int) -> Iterator[Tile]:
    def spans(length: int) -> list[range]:
        count = length - size + 1
        parts = -(-count // side)
        # An even number of equal tiles leaves no core idle at the end.
        step = -(-count // (parts + parts % 2 * (parts > 1)))
        return [range(start, min(start + step, count)) for start in range(0, count, step)]

    return ((rows, columns) for rows in spans(shape[0]) for columns in spans(shape[1]))


def assemble(
    engine: Engine, planes: Planes, layout: Layout, executor: Executor, error: float | None = None
) -> Estimate:
    """Given the `error`, the variance of the plane, unsure patches and all rims count less; else none do."""
    shape, size, taper = planes.observed.shape, layout.size, layout.taper(plain=error is None)
    window = np.outer(taper, taper)
    spacing = 1 if layout.centres else layout.stride**2 if layout.stride else layout.spacing
    # Sums are of differences from this plane, which float32 holds far more exactly.
    origin = planes.observed if planes.pilot is None else planes.pilot

    def estimate(tile: Tile) -> tuple[tuple[slice, ...], list[Floats]]:
        area = tuple(slice(span.start, span.stop + size - 1) for span in tile)
        local = planes.observed[area].shape
        rows, columns = layout.starts(tile, shape, planes.origin)
        rows, columns = rows - tile[0].start, columns - tile[1].start
        corners = rows * local[1] + columns
        if planes.wanted is not None:
            corners = corners[window_sums(planes.wanted[area], size)[rows, columns]]
        if not len(corners):
            return area, []
        positions = (corners // local[1] + tile[0].start) * shape[1] + corners % local[1] + tile[1].start
        patches = extract(planes.observed[area], corners, size)
        known, pilot = (
            None if p is None else extract(p[area], corners, size) for p in (planes.known, planes.pilot)
        )
        middle = corners + size // 2 * (local[1] + 1)
        factors = None if planes.noise_map is None else planes.noise_map[area].ravel()[middle]
        posterior = engine(Observed(patches, known, pilot, positions, factors))
        weights = np.ones(len(corners), window.dtype)
        if error is not None:
            weights = (1 + posterior.variances / np.float32(CONFIDENCE * error)) ** np.float32(
                CONFIDENCE_POWER
            )
        origins = patches if pilot is None else pilot
        return area, list(
            add_moments(posterior.means, origins, posterior.variances, weights, corners, window, local)
        )

    total, mean, variance = (np.zeros(shape, window.dtype) for _ in range(3))
    work = list(tiles(shape, size, max(int(np.sqrt(executor.tile_values * spacing) / size), 1)))
    for area, sums in executor.map(estimate, work):
        for whole, part in zip((total, mean, variance), sums, strict=False):
            whole[area] += part
    uncovered = total == 0
    total[uncovered] = 1
    mean /= total
    variance /= total
    variance -= np.multiply(mean, mean, out=total)
    variance[uncovered] = np.inf
    mean += origin
    return Estimate(
        mean.astype(np.float32, copy=False), variance.clip(0, out=variance).astype(np.float32, copy=False)
    )
