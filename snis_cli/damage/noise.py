"""The noise that the flags name: its checks, its simulation and its likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.damage.colour import from_opponent, opponent_shares, to_opponent
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.spectrum import Spectrum, coloured, shape_of
from snis_cli.damage.surface import Table, places, surface
from snis_cli.damage.tables import check_curve, check_tables
from snis_cli.errors import SettingsError

_TABLES = ("curve", "field", "spectrum", "inflation")
_CORRELATIONS = ("correlation_x", "correlation_y", "correlation_colour")
# Every kind of noise, with the fields that it has no use for.
UNUSED_FIELDS = {
    "auto": (),
    "gaussian": ("gain", "offset", "looks"),
    "poisson": ("sigma", "curve", "looks"),
    "poisson-gaussian": ("curve", "looks"),
    "speckle": ("sigma", "gain", "curve"),
    "none": ("sigma", "gain", "offset", "looks", *_CORRELATIONS, *_TABLES),
}
# Photons expected of a black pixel: one stray count must not rule an example out.
DARK_COUNT = 1e-3
MAX_LAGS = 16
# In units of an image's own values.
FARTHEST = 1e15
# From speckle wilder than a single look's to one too faint to remove.
LOOKS = (0.25, 1e9)
# As a share of the range: speckle on a darker example counts as if it were this bright.
DARKEST = 1e-3
# Noise this faint, as a share of the range, is left alone: float32 cannot weigh it.
FAINTEST = 3e-4


@dataclass(frozen=True)
class Noise(Likelihood):
    """`y = offset + gain * Poisson((x - offset) / gain) + Normal(0, sigma^2)`, less what `kind` leaves out.

    Speckle is `y = offset + (x - offset) * Gamma(looks, 1 / looks)` instead.
    Values are in the input's own units. `restore` estimates those left as None.
    """

    kind: str = "auto"
    """`auto`, `gaussian`, `poisson`, `poisson-gaussian`, `speckle`, or `none` for pure inpainting."""
    sigma: float | None = None
    gain: float | None = None
    offset: float | None = None
    peak: float | None = None
    """The input value that the examples' white corresponds to."""
    black: float | None = None
    """The input value that the examples' black corresponds to."""
    correlation_x: tuple[float, ...] | None = None
    """Between the noise of pixels 1, 2, ... apart in a row."""
    correlation_y: tuple[float, ...] | None = None
    """The same in a column."""
    correlation_colour: float | None = None
    """Between the noise of the red, green and blue of one pixel."""
    curve: Table | None = None
    """A row of rising levels; then a row of factors on sigma at them, for all channels or for each."""
    field: Table | None = None
    """Rows of factors on the noise, evenly spread over the image from corner to corner."""
    spectrum: Table | None = None
    """A row for all opponent channels or for each: a factor on the noise, and optionally its shape."""
    inflation: Table | None = None
    """How the filters overstate the noise, in a row for the brightness and one for colour: a factor; the
    share of the way by which the spectrum is raised to white; and optionally the share of the variance that
    no filter removes, for the uncertainty. It is no part of the noise itself."""
    looks: float | None = None
    """Of speckle: the square of a level over its variance."""

    def __post_init__(self) -> None:
        # Lists and numpy's numbers become plain ones: a noise is hashed, and a uint8 sigma would overflow.
        for name, value in vars(self).copy().items():
            if name != "kind" and value is not None:
                depth = 2 if name in _TABLES else name.endswith(("_x", "_y"))
                object.__setattr__(self, name, _plain(value, depth))
        if self.kind not in UNUSED_FIELDS:
            raise SettingsError(f"--noise {self.kind!r} is unknown; give one of {', '.join(UNUSED_FIELDS)}")
        for name in UNUSED_FIELDS[self.kind]:
            if getattr(self, name) is not None:
                raise SettingsError(f"--noise {self.kind} has no {_flag(name)}; drop one of the two")
        for name in ("sigma", "gain", "offset", "peak", "black"):
            if not abs(getattr(self, name) or 0) < 1e150:
                raise SettingsError(
                    f"{_flag(name)} {getattr(self, name)} is out of range; give a finite number"
                )
        if self.sigma is not None and self.sigma < 0:
            raise SettingsError(f"--sigma {self.sigma:g} is negative; give 0 or more")
        if self.gain is not None and self.gain <= 0:
            raise SettingsError(f"--gain {self.gain:g} is not positive; give the value of one photon")
        if self.peak is not None and self.peak <= self.level_of_black:
            raise SettingsError(f"--peak {self.peak:g} is not above black, {self.level_of_black:g}; raise it")
        for name in ("correlation_x", "correlation_y"):
            lags = getattr(self, name) or ()
            if len(lags) > MAX_LAGS or not all(abs(lag) < 1 for lag in lags):
                raise SettingsError(
                    f"{_flag(name)} is out of range; give up to {MAX_LAGS} numbers in (-1, 1)"
                )
        if not -0.5 < (self.correlation_colour or 0) < 1:
            raise SettingsError("--correlation-colour is out of range; give a number in (-0.5, 1)")
        if self.looks is not None and not LOOKS[0] <= self.looks <= LOOKS[1]:
            raise SettingsError(f"--looks {self.looks:g} is out of range; give {LOOKS[0]:g} to {LOOKS[1]:g}")
        if self.looks is not None and (self.sigma, self.gain, self.curve) != (None,) * 3:
            raise SettingsError("--looks replaces --sigma, --gain and --curve; drop one or the other")
        if self.curve is not None:
            check_curve(self.curve, self.sigma)
            if self.implied_kind != "gaussian":
                raise SettingsError("--curve replaces --gain and --offset; drop one or the other")
        check_tables(self.field, self.spectrum, self.inflation)

    @property
    def implied_kind(self) -> str:
        """`kind`, with `auto` settled where the other fields allow."""
        if self.kind != "auto":
            return self.kind
        if self.looks is not None:
            return "speckle"
        if self.sigma is not None:
            return "gaussian" if self.gain is None and self.offset is None else "poisson-gaussian"
        return "auto" if self.gain is None else "poisson"

    @property
    def is_open(self) -> bool:
        """Whether its strength remains to be estimated. With a peak, an offset that is left out is 0."""
        lacks_offset = self.offset is None and self.peak is None
        if self.counts_photons and (self.gain is None or lacks_offset):
            return True
        return self._is_undefined

    @property
    def _is_undefined(self) -> bool:
        kind = self.implied_kind
        return (
            kind == "auto"
            or ("gaussian" in kind and self.sigma is None)
            or (kind == "speckle" and not self.looks)
        )

    @property
    def level_of_black(self) -> float:
        return (self.offset or 0.0) if self.black is None else self.black

    @property
    def levels(self) -> tuple[float, float]:
        """Black and peak."""
        return self.level_of_black, 1.0 if self.peak is None else self.peak

    @property
    def lags(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The correlations along a row and along a column; empty where there are none."""
        return self.correlation_x or (), self.correlation_y or ()

    @property
    def is_independent(self) -> bool:
        """Whether each pixel has a noise of its own."""
        return all(spectrum.is_white for _, spectrum in self.spectra(len(self.spectrum or "1")))

    def spectra(self, channels: int) -> list[tuple[float, Spectrum]]:
        """For each opponent channel: its noise over that of a channel, and the spectrum."""
        shares = opponent_shares(channels, self.correlation_colour or 0)
        return [
            (factor * math.sqrt(share), Spectrum(*self.lags, shape_of(shape)))
            for share, (factor, *shape) in zip(
                shares, _for_each(self.spectrum or ((1.0,),), channels), strict=True
            )
        ]

    def inflated_spectra(self, channels: int) -> list[tuple[float, Spectrum]]:
        """As the filters take them to be."""
        rows = zip(self.spectra(channels), _for_each(self.inflation or ((1, 0),), channels), strict=True)
        return [
            (factor * more * math.sqrt(ratio), flatter)
            for (factor, spectrum), (more, share, *_) in rows
            for flatter, ratio in [spectrum.flattened(share)]
        ]

    def residual_shares(self, channels: int) -> list[float]:
        """For each opponent channel, the share of its noise's variance that no filter removes."""
        return [sum(row[2:]) for row in _for_each(self.inflation or ((1, 0),), channels)]

    def curves(self, channels: int) -> Floats:
        """(channels, levels): the variance at each level of `curve`. It is linear between them."""
        assert self.curve is not None
        return np.asarray((np.array(_for_each(self.curve[1:], channels)) * (self.sigma or 0)) ** 2)

    def of_channel(self, channel: int, channels: int) -> "Noise":
        """For one channel on its own, which has the brightness's spectrum."""
        factors = [factor for factor, _ in self.spectra(channels)]
        return replace(
            self,
            curve=self.curve and (self.curve[0], _for_each(self.curve[1:], channels)[channel]),
            spectrum=self.spectrum and ((math.hypot(*factors), *self.spectrum[0][1:]),),
            correlation_colour=None,
        )

    @property
    def counts_photons(self) -> bool:
        return self.implied_kind.startswith("poisson")

    @property
    def is_weighable(self) -> bool:
        """Whether a normalised noise is strong enough to be removed."""
        return float(self.variance(np.array(1.0))) > FAINTEST**2

    def variance(self, clean: Floats) -> Floats:
        """At these clean values, in the average channel and place."""
        if self.curve:
            return np.asarray(np.interp(clean, self.curve[0], self.curves(len(self.curve) - 1).mean(axis=0)))
        if self.looks:
            return np.asarray(np.maximum(clean - (self.offset or 0), 0) ** 2 / self.looks)
        shot = (self.gain or 1) * np.maximum(clean - (self.offset or 0), 0) * self.counts_photons
        return np.asarray(shot + (self.sigma or 0) ** 2)

    def simulate(self, clean: Array, rng: np.random.Generator, white: float = 255) -> Floats:
        """A noisy copy of `clean`. With a `peak`, `clean` is first scaled to bring `white` to it."""
        if self._is_undefined:
            raise SettingsError(
                "the noise is not defined; give --sigma, --looks, or --noise poisson with --peak"
            )
        signal = np.asarray(clean, np.float64)
        if self.peak is not None:
            signal = self.level_of_black + signal * (self.peak - self.level_of_black) / white
        noisy = signal
        if self.counts_photons:
            gain, offset = self.gain or 1, self.offset or 0
            finite = np.isfinite(signal)
            rate = np.where(finite, np.maximum(signal - offset, 0) / gain, 0)
            if rate.max() > 1e18:
                raise SettingsError("a pixel would count over 1e18 photons; raise --gain or lower --peak")
            noisy = np.where(finite, offset + gain * rng.poisson(rate), signal)
        if self.looks:
            noisy = signal + (signal - (self.offset or 0)) * (
                rng.gamma(self.looks, 1 / self.looks, signal.shape) - 1
            )
        if self.sigma:
            noisy = noisy + rng.normal(0, self.sigma, signal.shape)
        if self.curve or self.field or self.spectrum or self.correlation_colour or not self.is_independent:
            errors = np.subtract(noisy, signal, out=np.zeros_like(signal), where=np.isfinite(signal))
            noisy = signal + self._shaped(np.atleast_3d(errors), np.atleast_3d(signal)).reshape(signal.shape)
        return noisy

    def _shaped(self, errors: Floats, signal: Floats) -> Floats:
        """Independent errors, (H, W, channels), given the spectrum, the curve and the field."""
        height, width, channels = errors.shape
        planes = zip(to_opponent(np.moveaxis(errors, 2, 0)), self.spectra(channels), strict=True)
        errors = from_opponent(
            np.stack([factor * coloured(plane, shape) for plane, (factor, shape) in planes])
        )
        errors *= math.sqrt(channels)
        if self.curve and self.sigma:
            for channel, variances in enumerate(self.curves(channels)):
                errors[channel] *= (
                    np.sqrt(np.interp(signal[..., channel], self.curve[0], variances)) / self.sigma
                )
        if self.field:
            errors *= surface(self.field, places(slice(0, height), height), places(slice(0, width), width))
        return np.moveaxis(errors, 0, 2)

    def normalised(self) -> "Noise":
        """The same noise, for values that run from 0 at `black` to 1 at `peak`."""
        black, peak = self.levels
        span = peak - black
        return replace(
            self,
            kind=self.implied_kind,
            sigma=None if self.sigma is None else self.sigma / span,
            gain=(self.gain or 1) / span if self.counts_photons else None,
            offset=((self.offset or 0) - black) / span if self.counts_photons or self.looks else None,
            curve=self.curve and (tuple((level - black) / span for level in self.curve[0]), *self.curve[1:]),
            peak=1.0,
            black=0.0,
        )

    def scaled(self, unit: float) -> "Noise":
        """In multiples of `unit`. Numbers absurdly far from it are bounded, so that they can be squared."""

        def bounded(value: float | None, least: float = -FARTHEST) -> float | None:
            return None if value is None else max(least, min(value / unit, FARTHEST))

        return replace(
            self,
            sigma=bounded(self.sigma),
            gain=bounded(self.gain, 1 / FARTHEST),
            offset=bounded(self.offset),
            black=bounded(self.black),
            peak=None,
            curve=self.curve and (tuple(level / unit for level in self.curve[0]), *self.curve[1:]),
        )

    def widened(self, variance: float) -> "Noise":
        """This noise, plus Gaussian noise of the given variance."""
        if not variance or self.looks:
            return self
        kind = "poisson-gaussian" if self.counts_photons else "gaussian"
        return replace(self, kind=kind, sigma=math.sqrt((self.sigma or 0) ** 2 + variance))

    def counts(self, values: Floats) -> Floats:
        """Values as photons. Read noise counts as a background of photons with the same variance."""
        gain = self.gain or 1
        return (values - (self.offset or 0)) / gain + ((self.sigma or 0) / gain) ** 2

    def statistics(self, observed: Floats) -> Sequence[Floats]:
        if self.counts_photons:
            return [np.maximum(self.counts(observed), 0)]
        if self.looks:
            return [np.maximum(observed - (self.offset or 0), 0)]
        return [observed * self._precision]

    def parameters(self, clean: Floats) -> Sequence[Floats]:
        if self.looks:
            return [-self.looks / self._light(clean)]
        return [np.log(self._rate(clean)) if self.counts_photons else clean]

    def bias(self, clean: Floats) -> Floats:
        if self.looks:
            return np.asarray(-self.looks * np.log(self._light(clean)))
        return -self._rate(clean) if self.counts_photons else clean * clean * (-0.5 * self._precision)

    def _light(self, clean: Floats) -> Floats:
        return np.asarray(np.maximum(clean - (self.offset or 0), DARKEST * (self.levels[1] - self.levels[0])))

    def _rate(self, clean: Floats) -> Floats:
        return np.asarray(np.maximum(self.counts(clean), DARK_COUNT))

    @property
    def _precision(self) -> float:
        # Without noise, one grey level in 255 stands in for sigma, so that the weights exist.
        return float(self.sigma or (self.levels[1] - self.levels[0]) / 255) ** -2


def _plain(value: Any, depth: int) -> Any:
    return tuple(_plain(part, depth - 1) for part in value) if depth else float(value)


def _for_each(rows: Table, channels: int) -> Table:
    """The last row serves the channels that have none."""
    return tuple(rows[min(channel, len(rows) - 1)] for channel in range(channels))


def _flag(field: str) -> str:
    return "--" + field.replace("_", "-")
