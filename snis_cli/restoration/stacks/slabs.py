"""A stack as slabs: a few neighbouring planes that are alike, share one noise and are restored together.

`Run.slabs` holds only the planes of one chunk and its margin, and depends on no other chunk.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Pixels
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError
from snis_cli.restoration.blocks import sample_of
from snis_cli.restoration.pipeline import Prepared
from snis_cli.restoration.stacks.similarity import Look

# Time, depth, unnamed, channel and pages.
AXES = "TZQCP"
# Planes that a chunk restores, and those on each side that it only looks at.
DEPTH, MARGIN = 14, 3
# Planes whose noise is estimated for a whole run.
PROBES = 3
# The noise's variance agrees within this ratio among the planes of a slab. Within the second of the
# run's, the slab takes the run's noise.
AGREEING, USUAL = 1.4, 1.25
# Planes this far apart have noises of their own, even where a camera repeats or averages frames.
LAG = 3
# An estimated noise is lowered to the share of it that changes between them. With less than the first,
# they are copies; beyond the second, the estimate was right.
CHANGING = (0.05, 0.85)

Select = Callable[[int], tuple[Pixels, Pixels | None]]
"""A plane and its mask, by its number."""
Prepare = Callable[[int, Likelihood | None, Sequence[int]], Prepared]
"""`prepare` for the plane of this number, with this noise, and these other planes in its slab."""


def runs_of(lengths: Sequence[int], axes: str, mode: str) -> list[range]:
    """The numbers of the planes that may inform each other. Every plane is in one run.

    `axes` has a letter for each length: T time, Z depth, Q unnamed, C channel, or P pages. The longest
    of the first three serves; `together` takes pages too.
    """
    if len(axes) != len(lengths) or set(axes) - set(AXES):
        raise SettingsError(f"axes {axes!r} do not name {len(lengths)} axes by the letters T, Z, Q, C and P")
    usable = {"auto": "TZQ", "together": "TZQP", "apart": ""}[mode]
    along = max((at for at, axis in enumerate(axes) if axis in usable), key=lengths.__getitem__, default=None)
    total = math.prod(lengths)
    length, step = (1, 1) if along is None else (lengths[along], math.prod(lengths[along + 1 :]))
    firsts = (first for first in range(total) if first // step % length == 0)
    return [range(first, first + length * step, step) for first in firsts]


@dataclass(frozen=True)
class Slab:
    prepared: Prepared
    seen: tuple[int, ...]
    """The planes to hand to `restore_planes`."""
    kept: tuple[int, ...]
    """Those of them whose results count."""


@dataclass(frozen=True, eq=False)
class Run:
    numbers: range
    select: Select
    prepare: Prepare
    noise: Likelihood | None
    """What the user gave."""
    forced: bool = False
    """Whether neighbours count as alike without a look."""

    @property
    def chunks(self) -> list[range]:
        """Of about equal depths."""
        count = len(self.numbers)
        parts = 1 if count <= DEPTH + 2 * MARGIN else math.ceil(count / DEPTH)
        return [self.numbers[count * part // parts : count * (part + 1) // parts] for part in range(parts)]

    @cached_property
    def reference(self) -> tuple[Noise, float] | None:
        """The noise of the run, which is that of a typical plane; and that plane's variance ratio to it."""
        count, found = len(self.numbers), []
        for at in sorted({(2 * probe + 1) * count // (2 * PROBES) for probe in range(PROBES)}):
            noise = self._without_texture(at, self.prepare(self.numbers[at], self.noise, ()).noise)
            if variance_ratio := self._look(self.numbers[at], noise).variance_ratio:
                variance = float(noise.variance(np.array(sum(noise.levels) / 2)))
                found.append(((variance, noise.levels[1]), (noise, variance_ratio)))
        return sorted(found, key=lambda each: each[0])[len(found) // 2][1] if found else None

    def _without_texture(self, at: int, noise: Noise) -> Noise:
        """One plane cannot tell a fine texture from noise. What a later plane repeats is not noise."""
        given = self.noise or Noise()
        other = at + LAG if at + LAG < len(self.numbers) else at - LAG
        free = (
            isinstance(given, Noise)
            and given.sigma is None
            and given.gain is None
            and given.kind != "poisson"
        )
        if not free or other < 0:
            return noise
        one, later = (sample_of(*self.select(self.numbers[each])) for each in (at, other))
        first, second = Look.at(one, noise), Look.at(later, noise)
        if one.values.shape != later.values.shape or not _within(
            first.variance_ratio, second.variance_ratio, AGREEING
        ):
            return noise
        share = Look.at(one, noise, less=later).variance_ratio
        if not CHANGING[0] < share < CHANGING[1]:
            return noise
        sigma, gain = noise.sigma and noise.sigma * math.sqrt(share), noise.gain and noise.gain * share
        return replace(noise, sigma=sigma and float(f"{sigma:.4g}"), gain=gain and float(f"{gain:.4g}"))

    def slabs(self, chunk: range) -> Iterator[Slab]:
        """They keep each plane of one of the `chunks` once, in order."""
        first = self.numbers.index(chunk[0])
        for planes, noise in self._scenes(self.numbers[max(first - MARGIN, 0) : first + len(chunk) + MARGIN]):
            if kept := tuple(number for number in planes if number in chunk):
                middle = planes[len(planes) // 2]
                prepared = self.prepare(middle, noise, [number for number in planes if number != middle])
                joined = any(getattr(step, "across_planes", ()) for step in prepared.plan.passes)
                yield Slab(prepared, planes if joined else kept, kept)

    def _scenes(self, numbers: range) -> Iterator[tuple[tuple[int, ...], Likelihood | None]]:
        """Stretches of planes that belong together, each with what is known of its noise."""
        if len(numbers) == 1 or self.reference is None:
            yield from (((number,), self.noise) for number in numbers)
            return
        noise, usual = self.reference
        scenes: list[dict[int, Look]] = []
        for number in numbers:
            look = self._look(number, noise)
            if not (scenes and self._continues(list(scenes[-1].values()), look)):
                scenes.append({})
            scenes[-1][number] = look
        for scene in scenes:
            variance_ratio = float(np.median([look.variance_ratio for look in scene.values()]))
            shared = len(scene) > 1 and _within(variance_ratio, usual, USUAL)
            yield tuple(scene), noise if shared and isinstance(self.noise, Noise | None) else self.noise

    def _continues(self, scene: list[Look], look: Look) -> bool:
        return (
            look.detail.shape == scene[0].detail.shape
            and _within(
                look.variance_ratio, float(np.median([each.variance_ratio for each in scene])), AGREEING
            )
            and not any(map(look.shares_noise_with, scene))
            and (self.forced or look.resembles(scene[-1]))
        )

    def _look(self, number: int, noise: Noise) -> Look:
        return Look.at(sample_of(*self.select(number)), noise)


def _within(one: float, other: float, ratio: float) -> bool:
    return other / ratio < one < other * ratio
