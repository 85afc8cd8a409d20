"""Simulated damage. None of it uses the package's own models, so a fault in those cannot hide."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.pictures import centre

Rng = np.random.Generator
# A thermal scene spans these levels of 16 bits.
THERMAL = 29_000, 29_500
# A star field's sky, and the level at which its camera saturates.
SKY, FULL_WELL = 600, 65_535


def eight_bit(values: np.ndarray) -> np.ndarray:
    return values.round().clip(0, 255).astype(np.uint8)


def gaussian(clean: np.ndarray, sigma: float, rng: Rng) -> np.ndarray:
    return clean + rng.normal(0, sigma, clean.shape)


def jpeg(values: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(eight_bit(values)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def whole_blocks(clean: np.ndarray, factor: int) -> np.ndarray:
    return clean[: len(clean) // factor * factor, : clean.shape[1] // factor * factor]


def softened(clean: np.ndarray, blur: float, factor: int = 1) -> np.ndarray:
    """Blurred, and then each pixel is the mean of a block."""
    soft = ndimage.gaussian_filter(clean.astype(float), (blur, blur, 0)[: clean.ndim])
    return soft.reshape(len(soft) // factor, factor, -1, factor, *soft.shape[2:]).mean(axis=(1, 3))


def thermal(clean: np.ndarray) -> np.ndarray:
    return np.interp(ndimage.gaussian_filter(clean.astype(float), 0.8), (0, 255), THERMAL)


def speckled(intensity: np.ndarray, looks: int, rng: Rng) -> np.ndarray:
    """The mean of so many looks, each the power of a complex Gaussian field."""
    return (intensity * np.mean(rng.normal(size=(2 * looks, *intensity.shape)) ** 2, axis=0)).astype(
        np.float32
    )


def striped(clean: np.ndarray, sigma: float, rng: Rng) -> np.ndarray:
    """Each column has an offset of its own, as strong as the noise."""
    return gaussian(clean, sigma, rng) + rng.normal(0, sigma, clean.shape[1])


def star_field(side: int, rng: Rng) -> np.ndarray:
    """Photons on a flat sky. The stars' fluxes span three decades, and none saturates."""
    stars, count = np.zeros((side + 16, side + 16)), side**2 // 600
    stars[tuple(rng.integers(len(stars), size=(2, count)))] = np.geomspace(400, 4e5, count)
    return centre(SKY + ndimage.gaussian_filter(stars, 1.1), side)


def busiest(pictures: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Those whose calmest tenth has the steepest gradients, so that texture is hardest to tell from noise."""

    def floor(picture: np.ndarray) -> float:
        steepness = np.hypot(*np.gradient(np.atleast_3d(picture).mean(axis=2)))
        return float(np.quantile(ndimage.uniform_filter(steepness, 8), 0.1))

    return sorted(pictures, key=floor)[-count:]
