"""The noise's spectrum in each opponent channel, and whether a floor is noise at all."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.noise import Noise
from snis_cli.damage.spectrum import Rolloff
from snis_cli.damage.surface import as_table
from snis_cli.diagnosis.rolloff import Floor, coherence, fit_floor, kurtosis

# Nats a patch by which a rolloff must beat white noise; fewer where something else speaks for it.
ROLLOFF_COST, SLIGHT_COST = 0.6, 0.3
# From this many on, nothing speaks against it.
CERTAIN = 1.5
# In cycles a pixel. Below this corner a spectrum is a picture's; colour differences have coarser noise.
LOWEST_CORNER, LOWEST_COLOUR_CORNER = 0.12, 0.04
# A JPEG blurs the floor by its blocks, so its coarse noise is better inferred from a corner of at least this.
JPEG_CORNER = 0.22
# Under this share of the range, a floor with a rolloff is the grain of a clean photograph.
FAINT = 0.012
# The `coherence` of noise. Faint noise may have more, since rounding and compression give it a direction:
# a floor is believed while its sigma, as a share of the range, times the square of its relative excess is
# under the first limit, or under the second in a JPEG.
NOISE_COHERENCE, CREDIBLE, CREDIBLE_IN_JPEG = 0.2, 0.008, 0.025
# A JPEG has no fine noise where it is flat, but rings at edges with this share of the coarse noise's power.
RINGING = 0.5
# A camera smooths colour more than brightness, to a corner under this share of that one's. At the lowest
# frequencies both still hold the sensor's noise, so their powers there lie within these ratios.
SMOOTHED, PLATEAU_RATIOS = 0.75, (0.9, 1.6)
# Colour vouches for brightness whose power there is under this many times its own.
VOUCHED = 2.6
# Filters for Gaussian noise keep the outliers of other noise. Its variance is overstated by this power
# of its kurtosis over a Gaussian's, up to this factor; and its floor is raised by up to this share.
TAIL_POWER, MOST_MARGIN, OUTLIER_FLOOR = 2.2, 3.0, 0.2
# Channels count as independent while brightness is within this ratio of colour: texture adds to it.
INDEPENDENT = 2.4
# What they share beyond this correlation is texture, if it has more than this coherence.
SHARED, TEXTURED = 0.9, 0.24


@dataclass(frozen=True, eq=False)
class OpponentPatches:
    """(channels, N, D), scaled so that independent noise on the trend would have variance 1."""

    small: Floats
    wide: Floats
    sigma: float
    """Of that noise, as a share of the range."""
    jpeg: bool

    def rolloff(self) -> tuple[Rolloff | None, bool]:
        """That of the brightness, if it is believed; and whether one nearly was."""
        floor, gain, doubt = self._judged(0, LOWEST_CORNER)
        # A corner that the fit pressed against its bound lies lower still, as that of ridges does.
        pressed = floor.rolloff is not None and math.isclose(min(floor.rolloff[:2]), LOWEST_CORNER)
        clear = (
            gain > SLIGHT_COST if self.jpeg else gain > ROLLOFF_COST and self._visible(floor) and not pressed
        )
        if clear and doubt < 1:
            # No camera blurs the noise of brightness alone, so beside white colour a weak rolloff is texture.
            weak = gain < CERTAIN and len(self.small) > 1 and not self.jpeg
            if weak:
                _, colour_gain, _ = self._judged(1, LOWEST_COLOUR_CORNER)
                if colour_gain < SLIGHT_COST:
                    return None, False
            return floor.rolloff, False
        # Blotches of colour vouch for those of the brightness, which textures hide more.
        if gain > SLIGHT_COST and self._blotchy_colours:
            return floor.rolloff if floor.plateau < VOUCHED * self._blotchy_colours[0].plateau else None, True
        return None, clear and doubt < 2

    def _judged(self, channel: int, lowest_corner: float) -> tuple[Floor, float, float]:
        """A floor with a rolloff, the nats that it gains on white noise, and a doubt that must be under 1."""
        white, floor = (
            fit_floor(self.small[channel], self.wide[channel], each) for each in (None, lowest_corner)
        )
        excess = max(coherence(self.wide[channel], floor.rolloff) / NOISE_COHERENCE - 1, 0)
        doubt = (
            self.sigma * math.sqrt(floor.variance) * excess**2 / (CREDIBLE_IN_JPEG if self.jpeg else CREDIBLE)
        )
        return floor, floor.log_likelihood - white.log_likelihood, doubt

    @cached_property
    def _blotchy_colours(self) -> list[Floor]:
        """The floors of the colour differences, if they have a rolloff on their own evidence."""
        floors, gains = [], []
        for channel in range(1, len(self.small) * bool(len(self.wide[0]))):
            floor, gain, doubt = self._judged(channel, LOWEST_COLOUR_CORNER)
            if doubt > 1 or (channel == 1 and not self._visible(floor)):
                return []
            floors.append(floor)
            gains.append(gain)
        return floors if floors and np.mean(gains) > SLIGHT_COST else []

    def _visible(self, floor: Floor) -> bool:
        return self.sigma * math.sqrt(floor.variance) > FAINT

    def described(self, given: Noise, rolloff: Rolloff | None, refit: bool) -> tuple[Noise, float]:
        """`given` with each channel's spectrum, and the factor that they put on the trend's variance.

        `rolloff` is the brightness's so far. Without `refit` it stands, and so does its variance.
        """
        brightness = Floor(1, rolloff, 0)
        if refit or not rolloff:
            brightness = fit_floor(
                self.small[0],
                self.wide[0],
                (JPEG_CORNER if self.jpeg else LOWEST_CORNER) if rolloff else None,
            )
        colours = ([] if rolloff else self._blotchy_colours) or [
            _beside(fit_floor(small, wide, LOWEST_COLOUR_CORNER if rolloff else None), brightness)
            for small, wide in zip(self.small[1:], self.wide[1:], strict=True)
        ]
        floors = [brightness, *colours]
        if not any(floor.rolloff for floor in floors):
            return self._white(given, brightness.variance, [floor.variance for floor in colours])
        tails = [
            kurtosis(wide, f.rolloff)
            for wide, f in zip(self.wide[1:], colours, strict=True)
            if f.rolloff and len(wide)
        ]
        margin = float(np.mean(tails or [3]) / 3) ** TAIL_POWER
        margin = min(max(margin, 1), MOST_MARGIN)
        if self.jpeg:
            floors = [_raised(floor, RINGING) for floor in floors]
        else:  # Outliers have all frequencies.
            floors = [_raised(floor, OUTLIER_FLOOR * min(margin - 1, 1)) for floor in floors]
        share = float(np.mean([floor.variance for floor in floors]))
        rows = [
            np.maximum([math.sqrt(floor.variance / share), *(floor.rolloff or ())], 1e-4) for floor in floors
        ]
        return replace(given, spectrum=as_table(rows, 2)), share * margin

    def _white(self, given: Noise, brightness: float, colours: list[float]) -> tuple[Noise, float]:
        # Marks that only the examples explain mislead the fit of the brightness, but not the trend,
        # by which the channels have a variance of 1 on average.
        channels = len(colours) + 1
        colour = min(float(np.mean(colours)), 1 + 1 / channels)
        brightness = min(brightness, max(channels - len(colours) * colour, colour))
        total = brightness + len(colours) * colour
        correlation = (brightness - colour) / total
        textured = correlation > SHARED and len(self.wide[0]) and coherence(self.wide[0], None) > TEXTURED
        if brightness < INDEPENDENT * colour or textured:
            return given, colour  # The same noise, under far less of the picture.
        return replace(given, correlation_colour=min(round(correlation, 2), 0.98)), total / channels


def _beside(colour: Floor, brightness: Floor) -> Floor:
    """A colour's floor is easily lost in rounding or mistaken in a vivid picture; the brightness's less."""
    if not (colour.rolloff and brightness.rolloff):
        return colour
    corner = SMOOTHED * math.sqrt(brightness.rolloff.corner_x * brightness.rolloff.corner_y)
    low, high = (ratio * brightness.plateau for ratio in PLATEAU_RATIOS)
    if colour.plateau < low / 4:  # Nothing of it shows.
        return Floor.with_plateau(low, Rolloff(corner / 3, corner / 3, 4, 1e-3))
    if colour.rolloff.corner_x * colour.rolloff.corner_y > corner**2:
        return colour
    return Floor.with_plateau(min(max(colour.plateau, low), high), colour.rolloff)


def _raised(floor: Floor, least: float) -> Floor:
    if not floor.rolloff or floor.rolloff.floor > least:
        return floor
    return Floor.with_plateau(floor.plateau, floor.rolloff._replace(floor=least))
