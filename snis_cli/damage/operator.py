"""The H of `y = Hx + noise`: the scene is blurred, and then each pixel is the mean of a block of it.

Everything else knows a blur only by its `kernel`, so a new kind of blur is a new case there.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.errors import PsfError, SettingsError
from snis_cli.patches import local_mean

# A block's margin grows with the kernel, and the examples' values with the square of the factor.
MAX_BLUR, MAX_PSF_SIDE, MAX_FACTOR = 16, 129, 8
# A Gaussian is cut off at this many standard deviations, as scipy's is.
TRUNCATE = 4
# A smaller picture of a PSF has no room for a background.
LEAST_FRAMED = 7
# A background is level: its two outermost rings differ by less than this share, beyond their noise.
LEVEL = 0.05
# Standard deviations of the background's noise by which light must stand out from it.
SIGNIFICANT = 4.5


@dataclass(frozen=True)
class Operator:
    """Lengths are in pixels of the scene. What lies beyond the border is part of the scene."""

    blur: float | None = 0.0
    """The standard deviation of a Gaussian. None is yet to be estimated."""
    psf: tuple[tuple[float, ...], ...] | None = None
    """In place of the Gaussian: an odd square that sums to 1."""
    factor: int = 1

    @classmethod
    def of(cls, blur: float | str | None, psf: Array | None, factor: int) -> "Operator":
        """From what the user gave, which is checked."""
        check_one_blur(blur, psf)
        if blur not in (None, "auto") and not (isinstance(blur, Real) and 0 <= float(blur) <= MAX_BLUR):
            raise SettingsError(f"--blur {blur} is out of range; give 0 to {MAX_BLUR}")
        if not isinstance(factor, Integral) or not 1 <= factor <= MAX_FACTOR:
            raise SettingsError(
                f"--upscale and --downscale take whole numbers, 1 to {MAX_FACTOR}, not {factor}"
            )
        if psf is None:
            return cls(None if blur == "auto" else float(blur or 0), None, int(factor))
        return cls(0.0, tuple(map(tuple, kernel_of(psf).tolist())), int(factor))

    @property
    def is_identity(self) -> bool:
        return self == Operator()

    @cached_property
    def kernel(self) -> Floats:
        """An odd square that sums to 1."""
        if self.psf is not None:
            return np.array(self.psf)
        radius = int(TRUNCATE * (self.blur or 0) + 0.5)
        bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(self.blur or 0, 0.1)) ** 2)
        return np.asarray(np.outer(bell, bell) / bell.sum() ** 2)

    @property
    def reach(self) -> int:
        """How far beyond the border the scene shows in the image."""
        return len(self.kernel) // 2

    @cached_property
    def footprint(self) -> Floats:
        """The kernel and the block together: a pixel is the sum of this times a square of the scene."""
        block = np.full((self.factor,) * 2, self.factor**-2.0)
        return convolve(block, self.kernel[::-1, ::-1])

    @cached_property
    def spread(self) -> float:
        """The footprint's standard deviation about its middle, along the average axis."""
        weights = np.abs(self.footprint) / np.abs(self.footprint).sum()
        squares = (np.arange(len(weights)) - (len(weights) - 1) / 2) ** 2
        return math.sqrt(squares @ (weights.sum(axis=0) + weights.sum(axis=1)) / 2)

    def forward(self, scene: Floats) -> Floats:
        """`Hx`, in the last two axes, for a scene with `reach` more pixels a side than the image shows."""
        full, lost = convolve(scene, self.footprint[::-1, ::-1]), len(self.footprint) - 1
        return full[..., lost : scene.shape[-2] : self.factor, lost : scene.shape[-1] : self.factor]

    def adjoint(self, image: Floats) -> Floats:
        """`H^T y`, which has the scene's shape."""
        sides = [(side - 1) * self.factor + 1 for side in image.shape[-2:]]
        spaced = np.zeros((*image.shape[:-2], *sides), image.dtype)
        spaced[..., :: self.factor, :: self.factor] = image
        return convolve(spaced, self.footprint)

    def shown(self, picture: Floats) -> Floats:
        """`Hx`, for a scene that goes on as the mirror image of `picture`."""
        return picture if self.is_identity else self.forward(surround(picture, self.reach))

    def simulate(self, clean: Array) -> Array:
        """Of a picture, (H, W) or (H, W, 3), mirrored at its border. Part blocks are dropped."""
        if self.is_identity:
            return clean

        def seen(values: Array) -> Floats:
            channels = np.moveaxis(np.atleast_3d(values).astype(np.float64), 2, 0)
            image = np.moveaxis(self.shown(channels), 0, 2)
            return image if clean.ndim == 3 else image[..., 0]

        known = np.isfinite(clean)
        if known.all():
            return seen(clean)
        # A transform would spread one NaN over the whole picture.
        lost = ~known[tuple(slice(0, n - n % self.factor, self.factor) for n in clean.shape[:2])]
        weights = seen(known)
        return np.where(lost | (weights < 1e-6), np.nan, seen(np.where(known, clean, 0)) / weights.clip(1e-6))


def check_one_blur(blur: object, psf: object) -> None:
    if blur is not None and psf is not None:
        raise SettingsError("--blur and --psf both name the blur; give one")


def check_psf_fits(psf: Array | None, shape: tuple[int, ...], factor: int = 1) -> None:
    """`shape` is that of an image whose scene has `factor` times the sides."""
    height, width = (side * factor for side in shape[:2])
    if psf is not None and (np.shape(psf)[0] > height or np.shape(psf)[1] > width):
        raise PsfError(
            f"the PSF is {np.shape(psf)[1]} x {np.shape(psf)[0]}, larger than the image, {width} x {height}; "
            "crop it round its centre"
        )


def surround(planes: Floats, reach: int) -> Floats:
    """With `reach` mirrored pixels on every side of the last two axes."""
    return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(reach, reach)] * 2, "symmetric")


def convolve(planes: Floats, kernel: Floats) -> Floats:
    """The full convolution in the last two axes, in the type of `planes`."""
    height, width = (a + b - 1 for a, b in zip(planes.shape[-2:], kernel.shape, strict=True))
    shape = fast_length(height), fast_length(width)
    transform = np.fft.rfft2(planes, shape)
    transform *= np.fft.rfft2(kernel.astype(planes.dtype), shape)
    return np.fft.irfft2(transform, shape)[..., :height, :width]


def fast_length(least: int) -> int:
    """A length that transforms quickly: a power of two times a small odd number."""
    return min(odd << max(math.ceil(math.log2(least / odd)), 0) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def kernel_of(picture: Array) -> Floats:
    """The picture of a point of light as a kernel: without its background, centred and summing to 1."""
    psf = np.asarray(picture)
    if psf.dtype.kind not in "buif" or psf.ndim not in (2, 3) or psf.shape[2:] not in ((), (1,), (3,)):
        raise PsfError(f"the PSF is {psf.dtype} of shape {psf.shape}; give one grey or colour picture")
    if not psf.size or not psf.any():
        raise PsfError("the PSF is empty; give the picture of a point of light")
    if not np.isfinite(psf).all():
        raise PsfError("the PSF holds NaN or infinity; replace them with 0")
    grey = np.atleast_3d(psf).astype(np.float64)
    flux = _without_background((grey / np.abs(grey).max()).mean(axis=2))
    if flux.sum() <= 1e-3 * np.abs(flux).sum():
        raise PsfError("the PSF sums to zero or less above its background; give a bright point on dark")
    offsets = np.argwhere(flux) - np.array(flux.shape) // 2
    reach = int(np.abs(offsets).max())
    if 2 * reach + 1 > MAX_PSF_SIDE:
        raise PsfError(
            f"the PSF has light {reach} pixels from its centre, and the limit is {MAX_PSF_SIDE // 2}; "
            "crop it round the point"
        )
    kernel = np.zeros((2 * reach + 1,) * 2)
    kernel[tuple((offsets + reach).T)] = flux[flux != 0] / flux.sum()
    return kernel


def _without_background(psf: Floats) -> Floats:
    """A rim that is level, and that something stands out from, is the camera's background and its noise.

    The rim of a kernel that was merely cut off still slopes, and nothing stands out from a box.
    """
    if min(psf.shape) < LEAST_FRAMED:
        return psf
    rim, ring = (np.r_[p[0], p[-1], p[1:-1, 0], p[1:-1, -1]] for p in (psf, psf[1:-1, 1:-1]))
    # Differences between neighbours see the noise and not a slope.
    background, noise = float(np.median(rim)), float(np.mean(np.abs(np.diff(rim)))) * math.sqrt(math.pi) / 2
    if np.mean(rim == background) > 0.5 and not background:
        return np.where(np.abs(psf) > 1e-7, psf, 0)
    slope = abs(float(np.median(ring)) - background)
    level = slope <= LEVEL * abs(background) + SIGNIFICANT * noise * math.sqrt(math.pi / len(ring))
    if not level or np.abs(psf - background).max() <= 2 * SIGNIFICANT * noise:
        return np.where(np.abs(psf) > 1e-7, psf, 0)
    flux = psf - (background := float(rim[np.abs(rim - background) <= SIGNIFICANT * noise].mean()))
    # Thin lines show in single pixels, and faint wings only in means. A pixel beside either is kept too.
    bound = SIGNIFICANT * noise + 1e-7
    lit = (np.abs(flux) > bound) | (local_mean(np.pad(flux, 1), 3)[1:-1, 1:-1] > bound / 3)
    return np.where(local_mean(lit.astype(np.float64), 3) > 0, flux, 0)
