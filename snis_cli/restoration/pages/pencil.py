"""Pencil is as pale as show-through, and a patch is too small to tell them apart. Whole strokes can.

A stroke is a connected ridge. Its sharpness is its curvature at a fine scale over that at a coarse one, as
a share of the print's. Show-through is the same print, blurred by the paper, and lies behind the type area.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.patches import local_mean
from snis_cli.restoration.enlarge import enlarged
from snis_cli.restoration.interpolate import blurred, halved

# The variances of the fine, the middle and the coarse scale, in half pixels squared.
SCALES = (2, 4, 9)
# On pages so many pixels long, print has about these ratios of curvatures. Longer ones are binned.
SIDES, USUAL_RATIOS = (1000, 4000), (4.5, 2.5)
# A ridge curves so many times as much as the paper does round it.
RIDGE = 5.0
# What is round a pixel is summed over cells of so many pixels a side, and so many of those.
CELL, AROUND = 4, 9
# Shares of the ink: a stroke absorbs at least the first, and print the second, with a halo of so many pixels.
FAINTEST, PRINT, HALO = 0.03, 0.5, 3
# Within so many pixels of the border, a shadow looks like a ridge.
RIM = 4
# A stroke's least length in pixels: in a margin, in the type area, and with this share of print round it.
LENGTHS, AMONG_PRINT = (11, 18, 30), 0.05
# Its least sharpness. In the type area that falls between these multiples of that length: letters are short.
IN_MARGIN, IN_TYPE_AREA = 0.55, ((2, 4), (0.88, 0.7))
# Dots and broken strokes are kept within so many pixels of a whole one, and may be so much softer.
COMPANY, LENIENCE = 10, 0.1
# In a margin, so is all that is darker than the faintest by so many times the paper's curvature.
BROAD = 16
# Letters of a word have so many pixels of stroke round them. They are pale writing, as in a form, if they are
# this sharp, and this share of all strokes: show-through would lie as thick among the print.
WORD, WRITING_SHARPNESS, WRITING_SHARE = 50, 0.85, 0.5
# Graphite is grey. Fibres, foxing and the edges of leaves absorb more blue than red, by this share or more.
BROWNEST = 0.35
# The restored print kept under this share of a hairline or a weakly struck part of a letter. Such a part lies
# within so many pixels of the print's halo. Its ratio of curvatures exceeds 1 by this share of the print's.
MISSED, BESIDE, PART_SHARPNESS = 0.7, 5, 0.6
# Its ridge is so many times as strong as what shows round print of this darkness, where no letter is weak.
STRUCK, FIRM = 14, 0.75


@dataclass(frozen=True)
class Sharpness:
    """Of a page's print."""

    binning: int = 1
    ratio: float = USUAL_RATIOS[0]

    @classmethod
    def usual(cls, shape: tuple[int, ...]) -> "Sharpness":
        """Of running text on a whole page of this shape."""
        binning = 1 + (max(shape[:2]) > SIDES[1])
        return cls(binning, float(np.interp(max(shape[:2]) / binning, SIDES, USUAL_RATIOS)))

    @classmethod
    def of(cls, absorbed: Floats, binning: int) -> "Sharpness":
        """Of the print in a part of the page; 0 if there is none."""
        absorbed = halved(absorbed) if binning > 1 else absorbed
        fine, middle, coarse = (_curvatures(each)[0] for each in _scales(absorbed))
        weights = middle.clip(0) * (absorbed > PRINT)
        total = float(np.sum(weights * coarse))
        return cls(binning, float(np.sum(weights * fine)) / total if total > 0 else 0.0)


def pencil(absorbed: Floats, restored: Floats, type_area: Floats, of_print: Sharpness) -> Floats:
    """The share of each pixel that is pencil, or a pale part of a letter.

    The page `absorbed` this, with its channels first, and its `restored` print absorbs that.
    """
    height, width = restored.shape
    if of_print.binning > 1:
        absorbed, restored, type_area = map(halved, (absorbed, restored, type_area))
    grey, printed = absorbed.mean(axis=0), _grown(restored > PRINT, HALO)
    fine, middle, coarse = _scales(grey)
    across, along = _curvatures(middle)
    along, bare = np.abs(along), (~printed / (1 + (coarse / FAINTEST) ** 2))[::2, ::2]
    # A stroke and its flanks curve one way only, so the lesser curvature is that of the paper.
    lesser = np.minimum(np.abs(across[::2, ::2]), along[::2, ::2])
    grain = enlarged(_around(halved(lesser * bare)) / (_around(halved(bare)) + 1e-6), CELL)
    grain = grain[: len(grey), : grey.shape[1]]
    strength = across - along / 2
    crests = (strength > RIDGE * grain) & (fine > FAINTEST)
    crests[:RIM] = crests[-RIM:] = crests[:, :RIM] = crests[:, -RIM:] = False
    curvatures = [_curvatures(plane)[0] for plane in (fine, coarse)]

    def judged(strokes: _Strokes) -> tuple[Floats, Bools]:
        """Their sharpness, and which are brown. A letter says little, so its neighbours count as much."""
        at = strokes.places
        weighted = (across[at] * each[at] for each in curvatures)
        sharp, soft = (strokes.mean(each + strokes.nearby(each)) for each in weighted)
        brown = strokes.mean(absorbed[-1][at] - absorbed[0][at] - BROWNEST * grey[at]) > 0
        return sharp / np.maximum(of_print.ratio * soft, 1e-12), brown

    strokes = _Strokes(ridges := crests & ~printed)
    at, (sharpness, brown) = strokes.places, judged(strokes)
    inside = strokes.mean(type_area[at]) > 0.5
    crowded = strokes.mean(_around(printed[::CELL, ::CELL] * 1.0)[strokes.cells]) > AMONG_PRINT
    lengths = strokes.lengths / np.take(LENGTHS, np.where(crowded, 2, inside))
    least = np.where(inside, np.interp(lengths, *IN_TYPE_AREA), IN_MARGIN)
    surplus, kept = np.where(brown, -1, sharpness - least), np.zeros_like(ridges)
    kept[at] = (surplus > 0) & (lengths > 1) & (strokes.mean(fine[at]) > 1.5 * FAINTEST)
    if kept.any():
        kept[at] = (surplus > -LENIENCE) & (strokes.mean(_grown(kept, COMPANY)[at]) > 0)
        # Nothing else is in a margin, so the parts of a note that are too broad for a ridge stay too.
        kept |= _grown(kept, COMPANY) & (type_area < 0.5) & ~printed & (coarse > FAINTEST + BROAD * grain)
    dark = _grown((restored > PRINT) & (grey > PRINT), HALO)
    clear = strokes.mean(_around(dark[::CELL, ::CELL] * 1.0)[strokes.cells]) < 2 * AMONG_PRINT
    words = clear & ~brown & (strokes.mean(strokes.company) > WORD)
    if words.sum() > WRITING_SHARE * len(words) and np.median(sharpness[words]) > WRITING_SHARPNESS:
        written = np.zeros_like(ridges)
        written[at] = words
        kept |= _grown(written, COMPANY) & ~dark & (fine > FAINTEST)
    # What the print lost of its own letters is too short, and too close to it, for any of the above.
    missed = (restored < MISSED * grey) & ~_grown(restored > PRINT, 1)
    parts = _Strokes(crests & missed & (fine - coarse > FAINTEST))
    at, (sharpness, brown) = parts.places, judged(parts)
    strong = parts.mean((strength - STRUCK * _round_firm_print(strength, restored, grain))[at]) > 0
    sharp = sharpness * of_print.ratio - 1 > PART_SHARPNESS * (of_print.ratio - 1)
    kept[at] |= strong & sharp & ~brown & (parts.mean(_grown(printed, BESIDE)[at]) > 0)
    return enlarged(blurred(_grown(kept, 2).astype(np.float32)), of_print.binning)[:height, :width]


def _round_firm_print(strength: Floats, restored: Floats, grain: Floats) -> Floats:
    """The mean strength of the ridges there, which are show-through and grain; or else the grain's."""
    ring = _grown(restored > FIRM, 2 * HALO) & ~_grown(restored > FIRM / 5, HALO - 1)
    total, share = (
        local_mean(_around(halved(halved(each.astype(np.float32)))), AROUND + 2)
        for each in (ring * strength.clip(0), ring)
    )
    total, share = (enlarged(each, CELL)[: len(ring), : ring.shape[1]].clip(0) for each in (total, share))
    return np.asarray((total + 1e-4 * grain) / (share + 1e-4))


class _Strokes:
    """The connected parts of a mask. Arrays hold a value for each of its pixels in turn."""

    def __init__(self, pixels: Bools) -> None:
        self.places = np.divmod(np.flatnonzero(pixels), pixels.shape[1])
        self.cells, self._grid = tuple(at // CELL for at in self.places), pixels[::CELL, ::CELL].shape
        self._labels = _components(
            self.places[0] * (pixels.shape[1] + 1) + self.places[1], pixels.shape[1] + 1
        )
        self._sizes = np.bincount(self._labels)[self._labels]
        # Those of straight lines with the same spread.
        self.lengths = np.sqrt(12 * sum(self.mean((at - self.mean(at)) ** 2) for at in self.places))

    def mean(self, values: Array) -> Floats:
        """Over each stroke."""
        return np.asarray(np.bincount(self._labels, values)[self._labels] / self._sizes)

    def nearby(self, values: Floats) -> Floats:
        """The mean over the strokes round each pixel."""
        return self._sums(values) / self.company

    @cached_property
    def company(self) -> Floats:
        """The number of the strokes' pixels round each."""
        return self._sums(1.0)

    def _sums(self, values: Floats | float) -> Floats:
        sums = np.zeros(self._grid)
        np.add.at(sums, self.cells, values)
        return np.asarray(_around(sums)[self.cells] * AROUND**2)


def _scales(plane: Floats) -> list[Floats]:
    scales = []
    for variance in range(1, SCALES[-1] + 1):
        plane = blurred(plane)
        scales += [plane] * (variance in SCALES)
    return scales


def _curvatures(plane: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of the Hessian, negated: across a ridge, and along it."""
    p = np.pad(plane, 1, "edge")
    down, right = plane - (p[:-2, 1:-1] + p[2:, 1:-1]) / 2, plane - (p[1:-1, :-2] + p[1:-1, 2:]) / 2
    twist = (p[2:, 2:] + p[:-2, :-2] - p[2:, :-2] - p[:-2, 2:]) / 4
    spread = np.sqrt((down - right) ** 2 + twist**2)
    return down + right + spread, down + right - spread


def _around(cells: Floats) -> Floats:
    return local_mean(cells, AROUND)


def _grown(pixels: Bools, reach: int) -> Bools:
    """As `dilated`, in a time that hardly depends on the reach."""
    pixels, done = pixels.copy(), 0
    while step := min(done + 1, reach - done):
        for lines in (pixels, pixels.T):
            lines[step:] |= lines[:-step]
            lines[:-step] |= lines[step:]
        done += step
    return pixels


def _components(places: Ints, width: int) -> Ints:
    """For pixels at these rising flat places, the number of the first that each is 8-connected to."""
    neighbours = places[:, None] + (1, width - 1, width, width + 1)
    found = np.searchsorted(places, neighbours).clip(0, len(places) - 1)
    one, side = np.nonzero(places[found] == neighbours)
    other, roots = found[one, side], np.arange(len(places))
    while (apart := roots[one] != roots[other]).any():
        one, other = one[apart], other[apart]
        np.minimum.at(roots, np.maximum(roots[one], roots[other]), np.minimum(roots[one], roots[other]))
        while (roots != (higher := roots[roots])).any():
            roots = higher
    return roots
