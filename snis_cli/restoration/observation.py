"""An image as the passes see it, and their estimate as the user does."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats
from snis_cli.bayer.sites import join_sites, split_sites
from snis_cli.damage.clipping import unclip
from snis_cli.damage.defects import brightest_speckle, equal_to, padded_with, reflectors, specks
from snis_cli.damage.likelihood import Likelihood, Rescaled
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.damage.surface import surface
from snis_cli.index.model import Index, PatchSet
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.blocks import Window
from snis_cli.restoration.interpolate import Backdrop, halved, smooth_fill

# Values further than this many ranges from black would overflow float32, and are left as they are.
FARTHEST = 1e3
# A share of white's square. A user's likelihood starts from its nearest `Noise`, which must not be nothing.
LEAST_VARIANCE = 1e-6
# Where nothing is known nearby, any value from black to white is as likely.
UNIFORM_MEAN, UNIFORM_VARIANCE = 0.5, 1 / 12


@dataclass(frozen=True, eq=False)
class Observation:
    """Arrays are (channels, planes, rows, columns), and values run from black 0 to white 1."""

    values: Floats
    """Finite everywhere."""
    known: Bools
    noise: Noise
    own_likelihood: Likelihood | None = None
    operator: Operator = Operator()  # noqa: RUF009 (frozen)
    outside: Bools | None = None
    """Unknown pixels that nobody wants estimated."""
    noise_map: Floats | None = None
    """(rows, columns), the factor on the noise's standard deviation."""
    backdrop: Floats | None = None
    """(channels, rows, columns), for the insides of holes."""
    origin: tuple[int, int] = (0, 0)
    """Of the first pixel in the picture."""
    saturation: float = np.inf

    def within(self, area: Area) -> "Observation":
        names = "values", "known", "outside", "noise_map", "backdrop"
        parts = {name: each[..., *area] for name in names if (each := getattr(self, name)) is not None}
        return replace(self, **parts, origin=(self.origin[0] + area[0].start, self.origin[1] + area[1].start))

    def variance(self, clean: Floats) -> Floats:
        """Of the noise, at these levels of a plane."""
        return np.asarray(self.noise.variance(clean) * (1 if self.noise_map is None else self.noise_map**2))

    def beyond_speckle(self, clean: Floats) -> Bools:
        """The pixels that are too bright to be speckle at these levels."""
        dark, looks = np.float32(self.noise.offset or 0), self.noise.looks or 1
        usual, saturated = (np.float32(brightest_speckle(looks, each)) for each in (False, True))
        most = np.where(self.values < self.saturation, usual, saturated) * (clean - dark)
        return np.asarray(self.known & (self.values - dark > most) & (most > 0))

    def smoothly_filled(self, plane: Floats, known: Bools, channel: int) -> Floats:
        if self.backdrop is None:
            return smooth_fill(plane, known) if known.any() else np.full_like(plane, UNIFORM_MEAN)
        return smooth_fill(plane, known, self.backdrop[channel])

    @cached_property
    def missing(self) -> Bools:
        return ~self.known if self.outside is None else ~(self.known | self.outside)

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.values[self.known])

    def binned(self, filled: Floats) -> "Observation":
        """The means of 2 x 2 pixels, with `filled` for the unknown ones. For independent photon noise."""
        values, noise = halved(np.where(self.known, self.values, filled)), self.noise
        noise = replace(noise, gain=(noise.gain or 1) / 4, sigma=noise.sigma and noise.sigma / 2)
        return Observation(
            values,
            np.ones(values.shape, bool),
            noise,
            noise_map=None if self.noise_map is None else halved(self.noise_map),
            origin=(self.origin[0] // 2, self.origin[1] // 2),
        )

    def of_channel(self, channel: int) -> "Observation":
        one = slice(channel, channel + 1)
        noise, outside = self.noise.of_channel(channel, len(self.values)), self.outside
        return replace(
            self,
            values=self.values[one],
            known=self.known[one],
            noise=noise,
            outside=None if outside is None else outside[one],
            backdrop=None if self.backdrop is None else self.backdrop[one],
        )

    @property
    def noisy(self) -> bool:
        return self.noise.is_weighable

    @cached_property
    def filled(self) -> Floats:
        """With the missing pixels interpolated."""
        if self.known.all():
            return self.values
        filled = np.empty_like(self.values)
        for at in np.ndindex(self.values.shape[:2]):
            filled[at] = self.smoothly_filled(self.values[at], self.known[at], at[0])
        return filled

    def variance_where_unknown(self, variance: Floats) -> Floats:
        """In place of infinity: the noise's for a known pixel, and the picture's own for a missing one."""
        unknown = np.isinf(variance)
        if not unknown.any():
            return variance
        picture = self.values[self.known].var() if self.known.any() else UNIFORM_VARIANCE
        return np.where(unknown, np.where(self.known, self.noise.variance(self.values), picture), variance)

    def patch_sets_within(self, index: Index) -> list[PatchSet]:
        """Those whose patches are no larger than a plane."""
        return [patch_set for patch_set in index.patch_sets if patch_set.size <= min(self.values.shape[-2:])]


def _outside(window: Window, damage: Damage) -> Bools:
    """(planes, rows, columns): those that are no evidence for others, and are left alone."""
    outside = window.transparent.copy()
    for value, find in ((damage.nodata, equal_to), (damage.padding, padded_with)):
        if value is not None:
            outside |= find(window.values, value)
    if damage.noise.looks and _keeps_reflectors(damage):
        light = np.where(
            window.known & ~outside, window.values - np.float64(damage.noise.offset or 0), np.nan
        )
        outside |= reflectors(light, damage.noise.looks).any(axis=0)
    return outside


def _keeps_reflectors(damage: Damage) -> bool:
    return damage.operator.is_identity and not (damage.despeckle or damage.pattern)


def less_faint_reflectors(observation: Observation, estimate: Estimate, damage: Damage) -> Observation:
    """With them outside. The result gives their clutter's level more exactly than a ring of pixels can."""
    if not (observation.noise.looks and _keeps_reflectors(damage)):
        return observation
    found = np.broadcast_to(observation.beyond_speckle(estimate.mean).any(axis=0), observation.known.shape)
    outside = found if observation.outside is None else found | observation.outside
    return replace(observation, known=observation.known & ~found, outside=outside)


def observe(
    window: Window,
    damage: Damage,
    least_side: int,
    backdrop: Backdrop | None = None,
    corner: tuple[int, int] = (0, 0),
) -> Observation:
    """A plane narrower than `least_side` gains missing pixels, so that a patch fits."""
    noise, channels = damage.working_noise, list(damage.channels)
    black, peak = noise.levels
    illumination = surface(damage.illumination, *window.places) if damage.illumination else None

    def normalised(values: Floats) -> Floats:
        """In place."""
        values -= black
        values /= peak - black
        values = values.clip(-FARTHEST, FARTHEST, out=values).astype(np.float32, copy=False)
        return values if illumination is None else values / illumination

    outside = np.broadcast_to(_outside(window, damage), (len(channels), *window.values.shape[1:]))
    values = window.values[channels].astype(_exact_type(window.values), copy=False)
    known = window.known[channels] & ~outside
    values[~known] = black
    unclip(values, damage.clipped, noise)
    values, under = normalised(values), None
    if backdrop and not (damage.pattern or known.all()) and min(values.shape[-2:]) >= least_side:
        under = normalised(backdrop.under(window.origin, values.shape[-2:])[channels])
    noise_map = surface(noise.field, *window.places) if noise.field else None
    if illumination is not None:
        # The noise is that of the paper in this light, and is divided with it.
        dim, white = (noise.variance(black + (peak - black) * each) for each in (illumination, np.array(1.0)))
        factors = np.sqrt(dim / white, dtype=np.float32) if white else 1
        noise_map = (1 if noise_map is None else noise_map) * np.maximum(factors, illumination) / illumination
    if damage.pattern:
        values, known, outside = (split_sites(each, damage.pattern) for each in (values, known, outside))
        noise_map = None if noise_map is None else noise_map[::2, ::2]
    if min(values.shape[-2:]) < least_side:
        extra = [(0, 0), (0, 0), *((0, max(least_side - length, 0)) for length in values.shape[-2:])]
        values, known, outside = (np.pad(each, extra) for each in (values, known, outside))
        noise_map = None if noise_map is None else np.pad(noise_map, extra[2:], mode="edge")
    own = damage.likelihood and Rescaled(damage.likelihood, black, peak)
    noise = noise.normalised().widened(LEAST_VARIANCE if own else 0)
    if damage.despeckle and noise.looks:
        known &= ~reflectors(np.where(known, values - (noise.offset or 0), np.nan), noise.looks)
    elif damage.despeckle:
        # A dead pixel's own level says nothing of the noise round it.
        sigmas = np.sqrt(noise.variance(local_mean(values, 3)) + LEAST_VARIANCE) * (
            1 if noise_map is None else noise_map
        )
        known &= ~specks(np.where(known, values, np.nan), sigmas)
    top = np.inf if damage.saturation is None else (damage.saturation - black) / (peak - black) * (1 - 1e-6)
    down, across = (
        (at - start) // (2 if damage.pattern else 1) for at, start in zip(window.origin, corner, strict=True)
    )
    nowhere = outside if outside.any() else None
    return Observation(
        values, known, noise, own, damage.operator, nowhere, noise_map, under, (down, across), top
    )


def deliver(
    estimate: Estimate, window: Window, damage: Damage, observed: Bools, outside: Bools | None, changed: bool
) -> tuple[Floats, Floats]:
    """The inverse of `observe`: the mean and the standard deviation, in the window's shape and units.

    Pixels `outside` come back exactly as stored, and so do the `observed` unless they were `changed`.
    """
    noise, values, channels = damage.working_noise, window.values, list(damage.channels)
    black, peak = noise.levels

    def as_stored(planes: Array) -> Array:
        whole = join_sites(planes, damage.pattern) if damage.pattern else planes
        return whole[..., : values.shape[-2], : values.shape[-1]]

    exact = _exact_type(values)
    span = (peak - black) * (
        surface(damage.illumination, *window.places).astype(exact) if damage.illumination else 1
    )
    mean, deviation = values.astype(exact), np.zeros(values.shape, exact)
    with np.errstate(invalid="ignore", over="ignore"):  # Missing pixels may hold anything.
        restored = black + span * as_stored(estimate.mean).astype(exact, copy=False)
        if noise.kind in ("poisson", "speckle") and not damage.likelihood:
            np.maximum(restored, noise.offset or 0, out=restored)
        stored, known = mean[channels], window.known[channels]
        kept = (np.abs(stored - black) >= FARTHEST * (peak - black)) | (not changed)
        kept &= known & (as_stored(observed) if damage.despeckle or not changed else True)
        kept |= outside is not None and as_stored(outside)
        np.copyto(restored, stored, where=kept)
        spread = np.where(kept, 0, span * np.sqrt(as_stored(estimate.variance), dtype=exact))
        if damage.grey:  # Any colour in another plane of the slab stays.
            tint = np.where(window.known & known, mean - stored, 0)
            return restored + tint, np.broadcast_to(spread, mean.shape)
    for channel in set(range(len(mean))) - set(channels):  # Empty, so any known pixel says what all are.
        mean[channel][~window.known[channel]] = next(iter(mean[channel][window.known[channel]]), black)
    mean[channels], deviation[channels] = restored, spread
    return mean, deviation


def _exact_type(values: Array) -> np.dtype[np.floating]:
    """Results keep every digit of the input: 16-bit values fit float32, wider ones do not."""
    return np.result_type(values.dtype, np.float32)
