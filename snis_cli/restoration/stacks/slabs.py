"""A stack as slabs: a few neighbouring planes that are alike, share one noise and are restored together.

`Run.slabs` holds only the planes of one chunk and its margin, and depends on no other chunk.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snis_cli.arrays import Floats, Pixels, significant
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError
from snis_cli.restoration.pipeline import Prepared
from snis_cli.restoration.planning.survey import sample_of
from snis_cli.restoration.stacks.similarity import Look, fill_of

# Time, depth, unnamed, channel and pages.
AXES = "TZQCP"
# Planes that a chunk restores, and those on each side that it only looks at.
DEPTH, MARGIN = 14, 3
# Planes whose noise is estimated for a whole run.
PROBES = 3
# The noise's variance agrees within this ratio among the planes of a slab. If its noisier end is
# within the second of the run's, the slab takes the run's noise.
AGREEING, USUAL = 1.4, 1.25
# One plan serves a slab, so the energy of its planes' contrast stays within this ratio of the first's.
FADING = 16
# Planes this far apart have noises of their own, even where a camera repeats or averages frames.
LAG = 3
# An estimated noise is lowered to the share of it that changes between them. With less than the first,
# they are copies; beyond the second, the estimate was right.
CHANGING = (0.05, 0.85)
# Registration by parts of a pixel damps each plane's finest noise in its own way. Over so many planes, its
# log variance then spreads by over this much, and over so many times as much as the coarser noise's does.
SURVEYED, UNSTEADY, STEADIER = 12, 0.12, 1.7
# With more coarse noise than this many times the loudest fine one, what was measured is motion.
STILL = 2.5
WHY_APART = "planes are joined only to remove noise, and only to neighbours whose size and noise agree"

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


def chunks_of(numbers: range) -> list[range]:
    """Of about equal depths."""
    count = len(numbers)
    parts = 1 if count <= DEPTH + 2 * MARGIN else math.ceil(count / DEPTH)
    return [numbers[count * part // parts : count * (part + 1) // parts] for part in range(parts)]


def consulted(numbers: range, chunk: range) -> set[int]:
    """All the planes of a run that the result of one chunk depends on."""
    probed = (numbers[at] for pair in _probes(len(numbers)) for at in pair if at >= 0)
    return {*_with_margin(numbers, chunk), *_surveyed(numbers), *probed}


def _with_margin(numbers: range, chunk: range) -> range:
    first = numbers.index(chunk[0])
    return numbers[max(first - MARGIN, 0) : first + len(chunk) + MARGIN]


def _probes(count: int) -> list[tuple[int, int]]:
    """Places in a run, each with one at a `LAG`, which is negative if the run is too short."""
    places = sorted({(2 * probe + 1) * count // (2 * PROBES) for probe in range(PROBES)})
    return [(at, at + LAG if at + LAG < count else at - LAG) for at in places]


def _surveyed(numbers: range) -> range:
    first = max(len(numbers) - SURVEYED, 0) // 2
    return numbers[first : first + SURVEYED]


def idle_flag(mode: str, planes: int, joined: bool) -> tuple[str, ...]:
    """A warning if planes were asked to inform each other, and none did."""
    if mode != "together" or joined:
        return ()
    if planes == 1:
        return ("--planes together had no effect on a single plane; if each file is a frame, add --sequence",)
    return (f"--planes together had no effect; {WHY_APART}",)


@dataclass(frozen=True)
class Slab:
    prepared: Prepared
    seen: tuple[int, ...]
    """The planes to hand to `restore_planes`."""
    kept: tuple[int, ...]
    """Those of them whose results count."""

    @property
    def is_joint(self) -> bool:
        return any(getattr(step, "across_planes", ()) for step in self.prepared.plan.passes)


@dataclass(frozen=True)
class Reference:
    noise: Noise
    damage: Damage
    """Of the plane that the noise was estimated on."""
    variance_ratio: float
    """The usual plane's, to that noise."""
    interpolated: bool = False
    """Whether the planes' noises can only be compared at coarse scales."""


class _Scene(NamedTuple):
    """A stretch of similar planes."""

    planes: tuple[int, ...]
    lead: int
    """The one that speaks for them."""
    shared: Reference | None = None
    """The run's noise, if they have that."""
    fill: float | None = None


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
        return chunks_of(self.numbers)

    @cached_property
    def reference(self) -> Reference | None:
        """The run's noise: a typical plane's or, if they were interpolated, the least damped one's."""
        typical, surveyed = self._typical(), _surveyed(self.numbers)
        if typical is None or len(surveyed) <= LAG:
            return typical
        looks = [self._look(number, typical.noise, typical.damage) for number in surveyed]
        fine, coarse = (np.array([look.variance_ratio for look in each]) for each in (looks, _hats(looks)))
        if not (fine.all() and coarse.all()) or np.median(coarse) > STILL * fine.max():
            return typical
        if np.log(fine).std() < max(UNSTEADY, STEADIER * np.log(coarse).std()):
            return typical
        damage = self.prepare(surveyed[int(fine.argmax())], self.noise, ()).damage
        looks = _hats([self._look(number, damage.noise, damage) for number in surveyed])
        ratios = [look.variance_ratio for look in looks]
        return Reference(damage.noise, damage, float(np.median(ratios)), interpolated=True)

    def _typical(self) -> Reference | None:
        found = []
        for at, other in _probes(len(self.numbers)):
            damage = self.prepare(self.numbers[at], self.noise, ()).damage
            noise = self._without_texture(at, other, damage)
            if variance_ratio := self._look(self.numbers[at], noise, damage).variance_ratio:
                variance = float(noise.variance(np.array(sum(noise.levels) / 2)))
                found.append(((variance, noise.levels[1]), Reference(noise, damage, variance_ratio)))
        return sorted(found, key=lambda each: each[0])[len(found) // 2][1] if found else None

    def _without_texture(self, at: int, other: int, damage: Damage) -> Noise:
        """One plane cannot tell a fine texture from noise. What a later plane repeats is not noise."""
        given, noise, nodata = self.noise or Noise(), damage.noise, damage.nodata
        free = (
            isinstance(given, Noise)
            and given.sigma is None
            and given.gain is None
            and given.kind != "poisson"
        )
        if not free or other < 0:
            return noise
        one, later = (sample_of(*self.select(self.numbers[each])) for each in (at, other))
        first, second = Look.at(one, noise, nodata), Look.at(later, noise, nodata)
        if one.values.shape != later.values.shape or not _within(
            first.variance_ratio, second.variance_ratio, AGREEING
        ):
            return noise
        # A simulation on noisy values overstates a dark background's noise, in both ratios alike.
        share = Look.at(one, noise, nodata, less=later).variance_ratio / min(first.variance_ratio, 1)
        if not CHANGING[0] < share < CHANGING[1]:
            return noise
        sigma, gain = noise.sigma and noise.sigma * math.sqrt(share), noise.gain and noise.gain * share
        return replace(noise, sigma=sigma and significant(sigma, 4), gain=gain and significant(gain, 4))

    def slabs(self, chunk: range) -> Iterator[Slab]:
        """They keep each plane of one of the `chunks` once, in order."""
        for planes, lead, shared, fill in self._scenes(_with_margin(self.numbers, chunk)):
            if kept := tuple(number for number in planes if number in chunk):
                others = [number for number in planes if number != lead]
                prepared = self.prepare(lead, shared.noise if shared else self.noise, others)
                if fill is not None and others and prepared.damage.nodata is None:
                    prepared = _with_fill(prepared, fill, masked=self.select(lead)[1] is not None)
                slab = Slab(_with_doubts(prepared, shared.damage) if shared else prepared, planes, kept)
                seen = planes if slab.is_joint else kept
                yield Slab(
                    slab.prepared.of_planes([[lead, *others].index(each) for each in seen]), seen, kept
                )

    def _scenes(self, numbers: range) -> Iterator[_Scene]:
        if len(numbers) == 1 or self.reference is None:
            yield from (_Scene((number,), number) for number in numbers)
            return
        noise, usual = self.reference.noise, self.reference.variance_ratio
        looks = [self._look(number, noise, self.reference.damage) for number in numbers]
        scenes: list[dict[int, Look]] = []
        for number, look in zip(numbers, _hats(looks) if self.reference.interpolated else looks, strict=True):
            if not (scenes and self._continues(list(scenes[-1].values()), look)):
                scenes.append({})
            scenes[-1][number] = look
        for scene in scenes:
            # Noise drifts as a scene fades. Too little of it in the model does far more harm than too much.
            planes, trend = tuple(scene), _trend([look.variance_ratio for look in scene.values()])
            agrees = len(scene) > 1 and _within(trend.max(), usual, USUAL)
            shared = self.reference if agrees and isinstance(self.noise, Noise | None) else None
            fill = fill_of(list(scene.values()))
            yield _Scene(planes, planes[len(planes) // 2 if agrees else trend.argmax()], shared, fill)

    def _continues(self, scene: list[Look], look: Look) -> bool:
        return (
            look.detail.shape == scene[0].detail.shape
            and _within(
                look.variance_ratio, float(np.median([each.variance_ratio for each in scene])), AGREEING
            )
            and _within(look.contrast, scene[0].contrast, FADING)
            and not any(map(look.shares_noise_with, scene))
            and (self.forced or look.resembles(scene[-1]))
        )

    def _look(self, number: int, noise: Noise, damage: Damage) -> Look:
        return Look.at(sample_of(*self.select(number)), noise, damage.nodata)


def _with_doubts(prepared: Prepared, probed: Damage) -> Prepared:
    """A slab is told its noise, but is no surer of it than the plane that it was estimated on."""
    warnings = tuple(dict.fromkeys(probed.warnings + prepared.damage.warnings))
    return replace(prepared, damage=replace(prepared.damage, estimate=probed.estimate, warnings=warnings))


def _with_fill(prepared: Prepared, fill: float, masked: bool) -> Prepared:
    """The lead may have none of it. Where holes or dead pixels are to be mended, they may have its value."""
    damage = prepared.damage
    solid = masked or damage.despeckle
    return replace(prepared, damage=replace(damage, padding=fill) if solid else replace(damage, nodata=fill))


def _hats(looks: list[Look]) -> list[Look]:
    """Each beside its two nearest neighbours."""
    middles = (min(max(at, 1), len(looks) - 2) for at in range(len(looks)))
    return [
        look.beside([each for each in looks[middle - 1 : middle + 2] if each is not look])
        for look, middle in zip(looks, middles, strict=True)
    ]


def _trend(values: Sequence[float]) -> Floats:
    """The straight line through them, by least squares."""
    places = np.arange(len(values)) - (len(values) - 1) / 2
    return np.asarray(np.mean(values) + places * (places @ values) / (places @ places or 1))


def _within(one: float, other: float, ratio: float) -> bool:
    return other / ratio < one < other * ratio
