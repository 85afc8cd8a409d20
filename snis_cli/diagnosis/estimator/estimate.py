"""Fill in what the flags leave open about the noise, as the simplest `Noise` that the reading allows."""

import math
from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, significant
from snis_cli.damage.model import NoiseEstimate
from snis_cli.damage.noise import LOOKS, Noise
from snis_cli.damage.spectrum import GRID, Polar
from snis_cli.damage.surface import as_table, at_places
from snis_cli.diagnosis.estimator.faint import magnified
from snis_cli.diagnosis.estimator.network import TRAITS, shipped_network
from snis_cli.diagnosis.estimator.reading import Reading, read
from snis_cli.diagnosis.estimator.regression import level_function, level_map
from snis_cli.diagnosis.estimator.speckle import Speckle, find_speckle, read_speckle

# In steps between values. Rounding alone leaves a sigma of 0.29.
ROUNDING = 0.45
# A spectrum whose log power varies by less is as good as white, for which the filters are better tuned.
FLAT = 0.4
# Whole photons are preferred to a fit whose log variances are this much nearer to the reading, on average;
# and more so where they are few, or the network is unsure.
LATTICE_CREDIT = 0.05
# The network's inflation is a camera's. Coarse speckle has its own, for the cusps between its grains: this
# much more sigma and white, and less beyond so many looks.
CUSP_SIGMA, CUSP_WHITE, CUSP_LOOKS = 0.1, 0.03, 4


def estimate_noise(image: Array, known: Bools, given: Noise, plain: bool = False) -> NoiseEstimate:
    """`image` and `known` are (channels, rows, columns). `given` has no peak, which is found later.

    A `plain` noise is that of a raw frame: white and stationary, from photons and readout.
    """
    kind, offset = given.implied_kind, given.offset or 0.0
    if kind == "speckle" and (speckle := read_speckle(image, known, offset)):
        return _speckle(speckle, given)
    if kind == "speckle" or (reading := read(image, known)) is None:
        spread = float(np.std(image[known], dtype=np.float64)) if known.any() else 0
        advice = f"; if it is noisy, try --sigma {significant(spread, 2):g} or less" if spread else ""
        return NoiseEstimate(_least(given), why_none="it is too small or plain to show a noise" + advice)
    reading = magnified(image, known, reading)
    if plain:
        reading = replace(reading, traits=(reading.traits | set(TRAITS[1:])) - {"level_independent"})
    noise = fitted_model(reading, given)
    counted = _whole_photons(reading, given, noise, image.dtype)
    sought = kind == "auto" and not plain
    speckle = find_speckle(image, known, offset, reading, bool(counted)) if sought else None
    if speckle and not speckle.may_be_texture:
        return _speckle(speckle, given)
    if counted:
        return NoiseEstimate(counted, 1.0, counted=True)
    sigma = math.sqrt(np.mean(reading.variances @ reading.weights))
    if sigma < ROUNDING * reading.step or ("present" not in reading.traits and given.implied_kind == "auto"):
        noise = _least(given)
    why = f"it shows detail but no noise; if it is noisy, try --sigma {significant(reading.detail, 2):g}"
    return NoiseEstimate(noise, reading.confidence, why_none=why, may_be_speckle=speckle is not None)


def fitted_model(reading: Reading, given: Noise) -> Noise:
    """The simplest `Noise` for the reading. With a given sigma or gain it is white and stationary."""
    traits, blind, kind = reading.traits, given.sigma is None and given.gain is None, given.implied_kind
    free = kind == "auto" and given.offset is None
    # Whatever correlated a noise that follows the level was a camera, which has also balanced its colours.
    balanced = "equal_channels" not in traits or not traits & {"white", "level_independent"}
    unequal = (free or kind == "gaussian") and balanced and len(reading.levels) > 1
    uneven = blind and given.field is None and "stationary" not in traits
    bends = kind != "gaussian" and "level_independent" not in traits
    knots, curves, ratios = level_function(reading, bends, unequal, uneven)
    if uneven and (table := level_map(reading, ratios.mean(axis=0))).size > 1:
        given = replace(given, field=as_table(np.exp(table / 2).clip(0.01, 100), 2))
    shown = at_places(given.field, reading.positions) ** 2 if given.field else 1
    if blind and (given.correlation_x, given.correlation_y, given.spectrum) == (None,) * 3:
        given = _with_spectrum(reading, given)
    if not (free or kind == "gaussian") or (free and bends and "linear_in_level" in traits and not unequal):
        return _on_a_line(reading, reading.variances / shown, given)
    curves *= np.mean(ratios / shown @ reading.weights)
    variance = float(np.interp(reading.levels, knots, curves.mean(axis=0)).mean())
    factors = as_table(np.sqrt(curves[: None if unequal else 1] / variance).clip(1e-2, 1e2), 3)
    curve = (tuple(knots), *factors) if unequal or len(knots) > 1 else None
    return replace(given, kind="gaussian", sigma=math.sqrt(variance), curve=curve)


def _speckle(speckle: Speckle, given: Noise) -> NoiseEstimate:
    if given.correlation_colour is None and given.spectrum is None:
        given = replace(given, correlation_colour=speckle.correlation_colour)
    if (given.correlation_x, given.correlation_y, given.spectrum) == (None,) * 3:
        shaped = _with_spectrum(speckle.roots, given)
        share = min(CUSP_LOOKS / speckle.looks, 1)
        cusps = as_table(np.array([[1 + CUSP_SIGMA * share, CUSP_WHITE * share]]), 3)
        given = replace(shaped, inflation=given.inflation or (shaped.inflation and cusps))
    return NoiseEstimate(replace(given, kind="speckle", looks=speckle.looks), speckle.confidence)


def _with_spectrum(reading: Reading, given: Noise) -> Noise:
    spectra = reading.outputs.spectra[: 3 if len(reading.levels) == 3 else 1].astype(np.float64)
    rings, beyond = spectra[..., :1], spectra[..., 1:]
    # No cell is large enough to tell whether the power goes on rising below the second ring.
    rings[:, 0] = rings[:, :2].min(axis=1)
    tables = rings if "isotropic" in reading.traits else rings + beyond - beyond.mean(axis=2, keepdims=True)
    shapes = [Polar(tuple(np.exp(table.ravel().clip(-9, 9) / 2))) for table in tables]
    powers = np.array([shape.power(*[np.fft.fftfreq(GRID)] * 2).mean() for shape in shapes])
    shares = powers / powers.mean()
    if "white" not in reading.traits and np.ptp(tables, axis=(1, 2)).max() > FLAT:
        factors = np.sqrt(shares if given.correlation_colour is None else shares**0)
        amplitudes = np.array([shape.amplitudes for shape in shapes]) / np.sqrt(powers)[:, None]
        spectrum = as_table(np.column_stack([factors, amplitudes.clip(0.03)]), 2)
        inflation = given.inflation or shipped_network().inflation(reading.outputs.state)[: len(shapes)]
        return replace(given, spectrum=spectrum, inflation=inflation)
    if len(shares) == 1 or "independent_channels" in reading.traits or given.correlation_colour is not None:
        return given
    return replace(given, correlation_colour=round(float(np.clip((shares[0] - 1) / 2, -0.4, 0.99)), 2))


def _on_a_line(reading: Reading, variances: Floats, given: Noise) -> Noise:
    """`variance = sigma^2 + gain * (level - offset)`."""
    sigma, offset = 0.0 if given.implied_kind == "poisson" else given.sigma, given.offset
    levels, weights, gain = reading.levels, reading.weights * (variances.min() / variances) ** 2, given.gain
    level, variance = (float(np.average(each, weights=weights)) for each in (levels, variances))
    if sigma is not None and offset is not None:
        level, variance = offset, sigma**2
    if gain is None:
        spread = np.sum(weights * (levels - level) ** 2) or np.inf
        slope = np.sum(weights * (levels - level) / spread * (variances - variance))
        gain = float(max(slope, 1e-6 * variances.min() / (np.abs(levels).max() or 1)))
    intercept = variance - gain * level
    darkest = float(levels.min())
    if offset is None:
        # Read noise and offset only show together. An offset that is needed is put at the darkest level.
        fitted = (sigma**2 - intercept) / gain if sigma is not None else darkest * (intercept < 0)
        offset = float(np.clip(fitted, -1e140, darkest))
    if given.implied_kind == "poisson":
        return replace(given, kind="poisson", gain=gain, offset=offset)
    sigma = math.sqrt(max(intercept + gain * offset, 0)) if sigma is None else sigma
    return replace(given, kind="poisson-gaussian", gain=gain, sigma=sigma, offset=offset)


def _whole_photons(
    reading: Reading, given: Noise, fitted: Noise, sample_type: np.dtype[np.generic]
) -> Noise | None:
    """The closed form: if each step between values is one photon, that is the gain."""
    (lowest, highest), step = reading.distinct[[0, -1]].tolist(), reading.step
    # Any 8-bit picture is spaced so, and needs a noise that follows the level as well.
    ordinary = sample_type == np.uint8 and highest >= 128 and given.implied_kind == "auto"
    ordinary = ordinary and not fitted.counts_photons
    open_to_it = given.implied_kind in ("auto", "poisson") and given.gain is None and given.is_independent
    if ordinary or not (open_to_it and step and {"present", "white"} <= reading.traits):
        return None
    shown = at_places(fitted.field, reading.positions) ** 2 if fitted.field else 1
    light = reading.levels - lowest + step  # A few bright beads say more of a gain than all their background.

    def misfit(variances: Floats) -> float:
        errors = np.log((variances + step**2 / 50) / (reading.variances + step**2 / 50))
        return float(np.average(np.abs(errors), weights=reading.weights * light / light.max()))

    credit = LATTICE_CREDIT + 0.5 * step / math.sqrt(np.mean(reading.variances @ reading.weights) + step**2)
    best, least = None, misfit(fitted.variance(reading.levels) * shown) + credit + 1 - reading.confidence
    for offset in (0.0, lowest) if given.offset is None else (given.offset,):
        photons, counted = (lowest - offset) / step, replace(given, kind="poisson", gain=step, offset=offset)
        whole = photons > -0.1 and abs(photons - round(photons)) < 0.1 + 0.01 * photons
        if whole and (error := misfit(counted.variance(reading.levels))) < least:
            best, least = counted, error
    return best


def _least(given: Noise) -> Noise:
    """The least noise that agrees with what was given."""
    kind = given.implied_kind
    if kind == "auto" and replace(given, black=None) == Noise():
        return replace(given, kind="none")
    if kind == "speckle":
        return replace(given, looks=LOOKS[1])
    kind = kind if kind != "auto" else "gaussian" if given.offset is None else "poisson"
    sigma = (given.sigma or 0.0) if "gaussian" in kind else None
    gain, offset = (None, None) if kind == "gaussian" else (given.gain or 1e-9, given.offset or 0.0)
    return replace(given, kind=kind, sigma=sigma, gain=gain, offset=offset)
