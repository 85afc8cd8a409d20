"""Plain signs of padding, a mosaic, specks and stripes."""

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.damage.defects import (
    PADDING_SIDE,
    equal_to,
    is_bilevel,
    opened,
    padded_with,
    reflectors,
    standing_out,
)
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.stripes import looks_striped
from snis_cli.patches import window_sums

# Padding takes at least this share of the border. Of its value's pixels and of the rest, this share lie in
# solid areas: the background of print or of few photons is mixed up with its marks.
BORDER_SHARE, SOLID = 0.05, 0.9
# At most this share of it may be strewn with other values.
STRAYS = 0.001
# If it is the brightest value, this share of it reaches the border in a straight line.
REACHING = 0.75
# In a mosaic, the alternation from pixel to pixel is this many times what other short periods show,
# and at least this share of the picture's contrast.
ALTERNATION, LEAST_CONTRAST = 6.0, 0.03
# The rule for unmistakable specks; and how many are worth a hint, as a share and as a count.
SURE, MANY, FEWEST = (6.0, 2.0), 5e-4, 12
# Signs that hold all over an image are sought in this many of its rows.
ROWS = 384
MOSAIC = "this looks like a colour camera's raw frame; if it is, give --mosaic with its pattern, such as RGGB"
STRIPES = "its rows or columns have offsets; --destripe removes them"
SPECKLE = "its fine grain was kept as texture; if that is speckle, give --noise speckle"
SPECKS = (
    "it has many specks, which were kept; "
    "--despeckle removes stuck pixels and dust, but also stars and the dots of small print"
)


def within_picture(image: Array, known: Bools, nodata: float | None) -> tuple[Bools, float | None]:
    """The known pixels that are neither `nodata` nor padding; and the padding's value."""
    if nodata is not None and (inside := known & ~equal_to(image, nodata)).any(axis=(1, 2)).all():
        known = inside
    padding = find_padding(image, known)
    return known if padding is None else known & ~padded_with(image, padding), padding


def hints(image: Array, known: Bools, damage: Damage) -> tuple[str, ...]:
    """For flags that the image may need. One that is to be enlarged has details of one pixel."""
    mosaic = damage.mosaic is None and len(image) == 1 and looks_like_mosaic(image[0], known[0])
    plain = not (damage.despeckle or damage.flipped or damage.pattern) and damage.operator.factor == 1
    speckled = plain and looks_speckled(image, known, damage.noise)
    sigma = float(np.sqrt(damage.noise.variance(np.array(np.mean(damage.noise.levels)))))
    striped = (
        not (mosaic or damage.pattern or damage.destripe) and sigma > 0 and looks_striped(image, known, sigma)
    )
    grainy = bool(damage.estimate and damage.estimate.may_be_speckle)
    return (MOSAIC,) * mosaic + (SPECKS,) * speckled + (STRIPES,) * striped + (SPECKLE,) * grainy


def find_padding(image: Array, known: Bools) -> float | None:
    """The value of a constant area that reaches the border and surrounds or adjoins the picture."""
    rim = np.pad(np.zeros(np.maximum(np.array(known.shape[1:]) - 2, 0), bool), 1, constant_values=True)
    border = image[0][known[0] & rim[: known.shape[1], : known.shape[2]]]
    values, counts = np.unique(border, return_counts=True)
    if not len(values) or counts.max() < BORDER_SHARE * 2 * sum(image.shape[1:]):
        return None
    value = float(values[counts.argmax()])
    equal = equal_to(image, value)
    if not equal.any() or equal.all() or padded_with(image, value).sum() < SOLID * equal.sum():
        return None
    # Saturated stars or lamps are constant too, but only some of them reach the border.
    if value == image[known].max() and _reaching_border(equal).sum() < REACHING * equal.sum():
        return None
    alike = _neighbours_alike(equal)
    # Where light fades, lone photons lie among the zeros. Speckle leaves lone zeros in the picture.
    if np.sum(~equal & (alike == 0)) > STRAYS * equal.sum():
        return None
    picture = ~equal | (alike <= 1)
    return value if opened(picture, 2 * PADDING_SIDE + 1).sum() > SOLID * picture.sum() else None


def _reaching_border(pixels: Bools) -> Bools:
    """Those from which a row or a column of them leads there."""
    reaching = np.zeros_like(pixels)
    for turns in range(4):
        np.rot90(reaching, turns)[:] |= np.logical_and.accumulate(np.rot90(pixels, turns))
    return reaching


def looks_like_mosaic(plane: Array, known: Bools) -> bool:
    """Whether blocks of it alternate as green does against red and blue, or as red does against blue."""
    side = 16
    rows, columns = (length // side * side for length in plane[:ROWS].shape)
    if rows * columns < 8 * side**2:
        return False
    values = np.where(known, plane, np.nan)[:rows, :columns].astype(np.float64)
    blocks = values.reshape(-1, side, columns // side, side).swapaxes(1, 2).reshape(-1, side, side)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    if not len(blocks):
        return False
    blocks /= np.abs(blocks).max() or 1
    taper = np.hanning(side + 2)[1:-1]
    finest, near = (taper * np.cos(np.pi * frequency * np.arange(side)) for frequency in (1, 0.75))

    def strength(down: Array, across: Array) -> float:
        return float(np.median(np.abs(down @ blocks @ across)) / np.abs(down).sum() / np.abs(across).sum())

    def alternates(down: bool, across: bool) -> bool:
        own, other = (strength(wave if down else taper, wave if across else taper) for wave in (finest, near))
        return own > ALTERNATION * other and own > LEAST_CONTRAST * float(blocks.std())

    # Interlaced video alternates one way only.
    return alternates(True, True) or (alternates(True, False) and alternates(False, True))


def _neighbours_alike(pixels: Bools) -> Array:
    """How many of each one's eight."""
    around = window_sums(np.pad(pixels, 1, "edge").astype(np.uint8), 3) - pixels
    return np.where(pixels, around, 8 - around)


def looks_speckled(image: Array, known: Bools, noise: Noise) -> bool:
    if not known[:, :ROWS].all():
        return False
    if is_bilevel(image[:, :ROWS]):
        light = image[0, :ROWS] == image[0, :ROWS].max()
        return int(np.sum(_neighbours_alike(light) == 0)) > max(MANY * light.size, FEWEST)
    if noise.looks:  # A render's fireflies. In grey they may be a radar's reflectors.
        light = image[0, :ROWS] - np.float64(noise.offset or 0)
        return len(image) > 1 and int(reflectors(light, noise.looks).sum()) > max(MANY * light.size, FEWEST)
    if noise.kind == "none":
        return False
    black, peak = noise.levels
    values = ((image[0, :ROWS] - np.float64(black)) / (peak - black)).clip(-9, 9).astype(np.float32)
    sigmas = np.sqrt(noise.normalised().variance(np.array([0.0, 0.5, 1.0])).max())
    found = len(standing_out(values, float(sigmas), 1, SURE, spared=0)[1])
    return found > max(MANY * values.size, FEWEST)
