"""Simulated sensors, and what is known of the noise that each leaves."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from snis_cli.diagnosis.estimator.jpeg import LUMA
from snis_cli.diagnosis.estimator.network import TRAITS
from training.estimator.scenes import (
    F32,
    blurred,
    frequencies,
    log_uniform,
    pick,
    resized,
    undulation,
    white_noise,
    with_spectrum,
)

PLAIN = frozenset(TRAITS) - {"linear_in_level"}
UNRULY = frozenset({"present", "isotropic", "equal_channels"})


@dataclass(frozen=True)
class Exposure:
    """Arrays are (rows, columns, channels)."""

    clean: np.ndarray
    observed: np.ndarray
    traits: frozenset
    variance: np.ndarray | None = None
    """Before any clipping, where there is a closed form."""
    step: float = 0.0
    """Between the values that `observed` can hold."""


def noiseless(rng, clean):
    return Exposure(clean, clean, PLAIN - {"present"}, np.zeros_like(clean))


def _power(rng, side):
    """A random spectrum, and whether it is the same in every direction."""
    down, across = frequencies(side)
    radii, kind = np.hypot(down, across), pick(rng, {"rolloff": 4.5, "grain": 3, "streaks": 1.8, "lags": 1.5})
    if kind == "rolloff":
        return log_uniform(rng, 0.003, 0.15) + 1 / (
            1 + (radii / rng.uniform(0.14, 0.42)) ** rng.uniform(3, 8)
        ), True
    if kind == "grain":
        power = np.exp(-((2 * np.pi * log_uniform(rng, 0.35, 1.15) * radii) ** 2))
        # Filtered back-projection, like sharpening, weakens the lowest frequencies.
        return power * (radii + 0.02) if rng.random() < 0.15 else power, True
    if kind == "lags":
        x, y = (
            rng.uniform(-0.1, 0.5, 2) * [1, rng.random() < 0.5]
            if rng.random() < 0.6
            else [rng.uniform(0.1, 0.5)] * 2
        )
        return (1 + 2 * x * np.cos(2 * np.pi * across)) * (1 + 2 * y * np.cos(2 * np.pi * down)), False
    angle = pick(rng, {0: 1, np.pi / 2: 1, rng.uniform(0, np.pi): 2})
    along, athwart = (
        across * np.cos(angle) + down * np.sin(angle),
        down * np.cos(angle) - across * np.sin(angle),
    )
    power = np.exp(
        -((2 * np.pi) ** 2) * ((log_uniform(rng, 1, 4) * along) ** 2 + (rng.uniform(0, 0.6) * athwart) ** 2)
    )
    power *= np.abs(np.sin(np.pi * athwart)) ** pick(rng, {0: 2, 1: 1, 2: 1})
    return power + power.mean() * pick(rng, {0: 1, log_uniform(rng, 0.01, 0.5): 1}), False


def _field(rng, side):
    """Of the noise's deviation: vignetting, a slope, or two parts that were exposed differently."""
    rows, columns = np.indices((side, side, 1), F32)[:2] / side - rng.uniform(0.2, 0.8, (2, 1, 1, 1)).astype(
        F32
    )
    kind = pick(rng, {"vignette": 3, "smooth": 2, "parts": 1.5})
    if kind == "vignette":
        field = 1 + F32(rng.uniform(1, 6)) * (rows**2 + columns**2)
    elif kind == "smooth":
        field = np.exp(F32(rng.uniform(0.2, 0.45)) * undulation(rng, side, rng.integers(2, 4)))
    else:
        field = np.where(
            (rows, columns)[rng.integers(2)] > 0, F32(log_uniform(rng, 1.5, 5)) ** rng.choice([-1, 1]), 1
        )
    return (field / np.sqrt(np.mean(field**2))).astype(F32)


def gaussian(rng, clean, sigma=None, correlated=0.0, unequal=0.25):
    """Any noise of the product's own model. `correlated` and `unequal` are chances."""
    side, channels, traits = len(clean), clean.shape[2], set(PLAIN)
    noise, shaped = white_noise(rng, side, channels), rng.random() < correlated
    sigma = (
        sigma
        or (
            log_uniform(rng, 4, 40)
            if shaped
            else pick(rng, {log_uniform(rng, 1.5, 20): 1, rng.uniform(8, 75): 1})
        )
        / 255
    )
    scale = np.full_like(clean, sigma)
    if channels > 1 and rng.random() < (0.65 if shaped else 0.15):
        shared = pick(rng, {1: 1, rng.uniform(0.15, 1): 1})
        noise = noise * F32((1 - shared) ** 0.5) + white_noise(rng, side) * F32(shared**0.5)
        traits -= {"independent_channels"}
    elif channels > 1 and not shaped and rng.random() < unequal:
        gains = np.exp(rng.normal(0, 0.7, 3)).astype(F32)
        scale *= gains / np.sqrt(np.mean(gains**2))
        traits -= {"equal_channels"}
    if shaped:
        power, isotropic = _power(rng, side)
        noise = with_spectrum(noise, power)
        traits -= {"white"} if isotropic else {"white", "isotropic"}
    if rng.random() < 0.25:
        scale *= _field(rng, side)
        traits -= {"stationary"}
    if rng.random() < 0.22:
        power = pick(rng, {rng.uniform(-0.5, -0.2): 2, rng.uniform(0.2, 0.4): 1, 0.5: 1})
        scale *= ((clean + F32(rng.uniform(0.05, 0.2))) / 0.55) ** F32(power)
        traits = traits - {"level_independent"} | ({"linear_in_level"} if power == 0.5 else set())
    return Exposure(clean, clean + scale * noise, frozenset(traits), scale**2)


def grainy(rng, clean, sigma=None):
    return gaussian(rng, clean, sigma, correlated=1)


def photons(rng, clean, peak=None, read=None):
    peak = peak or pick(rng, {log_uniform(rng, 0.3, 10): 1, log_uniform(rng, 5, 3000): 4})
    read = read or pick(rng, {0: 1, log_uniform(rng, 0.1, 1 + peak**0.5 / 2): 1.5})
    counts = rng.poisson(clean * peak).astype(F32)
    noise, traits = counts / F32(peak) - clean, PLAIN - {"level_independent"} | {"linear_in_level"}
    if read:
        noise += white_noise(rng, len(clean), clean.shape[2]) * F32(read / peak)
    variance = (clean * F32(peak) + F32(read**2)) / F32(peak**2)
    if rng.random() < 0.15:  # A scanning detector remembers the last pixel, and an intensifier spreads light.
        spill, both = rng.uniform(0.08, 0.4), rng.random() < 0.5
        taps = np.array([spill / 2, 1, spill / 2], F32) / F32(np.hypot(1, spill / 2**0.5))
        noise = cv2.sepFilter2D(noise, -1, taps, taps if both else np.ones(1, F32)).reshape(clean.shape)
        return Exposure(
            clean, clean + noise, traits - ({"white"} if both else {"white", "isotropic"}), variance
        )
    if read:
        return Exposure(clean, clean + noise, traits, variance)
    return Exposure(clean, counts / F32(peak), traits, variance, 1 / peak)


def raw(rng, clean):
    """The red, one green and the blue sites of a mosaic, which has twice their sides."""
    sites = np.dstack([clean[::2, ::2, 0], clean[::2, 1::2, 1], clean[1::2, 1::2, 2]])
    light = sites ** F32(2.2) * np.array([rng.uniform(0.35, 1), 1, rng.uniform(0.35, 1)], F32)
    return photons(rng, light, log_uniform(rng, 20, 3000), log_uniform(rng, 0.3, 5))


def speckle(rng, clean):
    looks = log_uniform(rng, 1, 100)
    observed = clean * rng.standard_gamma(looks, clean.shape, F32) / F32(looks)
    return Exposure(clean, observed, PLAIN - {"level_independent"}, clean**2 / F32(looks))


def enlarged(rng, clean):
    """Noise first, and then more pixels."""
    side = len(clean)
    factor, how = pick(
        rng,
        {(2, cv2.INTER_NEAREST): 2, (2, cv2.INTER_CUBIC): 1, (rng.uniform(1.2, 3), rng.integers(1, 3)): 2},
    )
    small = gaussian(rng, resized(clean, int(side / factor)), log_uniform(rng, 4, 30) / 255)
    clean, observed = (resized(each, side, int(how)) for each in (small.clean, small.observed))
    return Exposure(clean, observed, small.traits - {"white"} - ({"isotropic"} if how == 0 else set()))


def _demosaiced(rng, deviations):
    """Noise of these deviations on a Bayer mosaic, interpolated with or without the other colours' help."""
    side = len(deviations)
    sites = np.zeros_like(deviations)
    sites[::2, ::2, 0] = sites[1::2, ::2, 1] = sites[::2, 1::2, 1] = sites[1::2, 1::2, 2] = 1
    raw = deviations * sites * white_noise(rng, side)
    tent = np.array([0.5, 1, 0.5], F32)

    def spread(plane):
        return cv2.sepFilter2D(plane, -1, tent, tent)

    help_ = F32(pick(rng, {0: 1, 1: 4, rng.random(): 2}))
    green = cv2.filter2D(raw[..., 1], -1, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], F32) / 4)
    others, curvature = raw[..., 0] + raw[..., 2], np.zeros((5, 5), F32)
    curvature[2, ::2] = curvature[::2, 2] = -1 / 8
    curvature[2, 2] = 1 / 2
    green += help_ * cv2.filter2D(others, -1, curvature)
    red, blue = (spread(raw[..., c] - help_ * green * sites[..., c]) + help_ * green for c in (0, 2))
    return np.dstack([red, green, blue])


def developed(rng, clean, shot=None, mosaic=0.85):
    """Photon noise, then demosaicing, white balance, a colour matrix and a tone curve."""
    shot = shot or log_uniform(rng, 2e-4, 2.5e-2)
    gamma, toe = F32(rng.uniform(1.9, 2.6)), F32(pick(rng, {0: 1, rng.uniform(0.03, 0.2): 4}))
    light = ((clean + toe) / (1 + toe)) ** gamma
    black = (toe / (1 + toe)) ** gamma
    balance = np.array([rng.uniform(1.4, 2.5), 1, rng.uniform(1.4, 2.5)], F32)
    variance = F32(shot) * (
        (light - black).clip(0) / balance
        + F32(log_uniform(rng, 0.3, 12) * shot + log_uniform(rng, 1e-4, 1e-2))
    )
    if rng.random() < mosaic:
        matrix = np.eye(3) + rng.uniform(0.03, 0.35) * (3 * np.eye(3) - 1) + rng.normal(0, 0.04, (3, 3))
        noise = _demosaiced(rng, np.sqrt(variance)) @ (
            matrix / matrix.sum(1, keepdims=True) * balance
        ).T.astype(F32)
        traits = UNRULY | {"stationary"}
    else:
        noise, traits = (
            np.sqrt(variance) * balance * white_noise(rng, len(clean), 3),
            PLAIN - {"level_independent", "equal_channels"},
        )
    observed = (light + noise).clip(black, 1) ** (1 / gamma) * (1 + toe) - toe
    return Exposure(clean, observed, frozenset(traits))


def camera(rng, clean):
    """As `developed`, and then tidied: colour is smoothed much, and brightness less, and least at edges."""
    error = developed(rng, clean, log_uniform(rng, 6e-5, 5e-3), mosaic=1).observed - clean
    luma = (error @ LUMA)[..., None]
    wide = log_uniform(rng, 0.9, 3.2)
    chroma = blurred(error - luma, wide)
    chroma += (blurred(chroma, 2 * wide) - chroma) * F32(rng.uniform(0, 0.6))
    smooth = blurred(luma, rng.uniform(0.5, 1.1))
    smooth += (blurred(smooth, rng.uniform(1.2, 2.5)) - smooth) * F32(rng.uniform(-0.8, 0.55))
    grey = blurred((clean @ LUMA)[..., None], 1)
    edges = np.tanh(blurred(np.abs(grey - blurred(grey, 2)), 1.5) / F32(log_uniform(rng, 0.005, 0.05)))
    luma = smooth + (luma - smooth) * F32(rng.uniform(-0.5, 0.5)).clip(0)
    if rng.random() < 0.4:  # Coring leaves the largest errors.
        luma *= 1 - F32(rng.uniform(0, 0.7)) * np.exp(-((luma / (luma.std() + 1e-9)) ** 2) / 3)
    error = luma * F32(rng.uniform(0.8, 1.5)) + chroma * F32(log_uniform(rng, 0.45, 1.5))
    return Exposure(clean, clean + error * (1 + edges * F32(rng.uniform(0, 0.9))), UNRULY)


def in_bytes(exposure):
    """Rounded and clipped to 8 bits."""
    observed = (exposure.observed * 255).round().clip(0, 255) / F32(255)
    clean = exposure.clean if "present" in exposure.traits else observed
    return replace(exposure, clean=clean, observed=observed, step=1 / 255)


def compressed(rng, exposure, quality):
    sampling = pick(rng, {0x221111: 3, 0x211111: 1.5, 0x111111: 1})
    options = [cv2.IMWRITE_JPEG_QUALITY, int(quality), cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling]
    pixels = (exposure.observed[..., ::-1] * 255).round().astype(np.uint8)
    decoded = cv2.imdecode(cv2.imencode(".jpg", pixels, options)[1], cv2.IMREAD_UNCHANGED)
    observed = decoded.reshape(pixels.shape)[..., ::-1] / F32(255)
    return Exposure(exposure.clean, observed, UNRULY, None, 1 / 255)
