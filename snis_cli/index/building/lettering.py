"""Examples of print, rendered from fonts at many sizes and weights of ink."""

import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from os import PathLike
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont, features

from snis_cli.arrays import Array
from snis_cli.errors import SnisError
from snis_cli.index.building.pieces import Example, Record
from snis_cli.index.provenance import digest_of

SPECIMEN = Path(__file__).with_name("specimen.txt")
# Pixels to the em: from 8 points at 100 dpi to 11 at 400.
SIZES = (11.0, 60.0)
# Small letters fill a patch with far more shapes than large ones, so sizes crowd to the small end.
CROWDING = 2.0
# Pixels a side of a page, which then makes one crop; and the pages of an index, whatever its fonts.
SIDE, PAGES = 128, 96
# Degrees by which a page lies askew, at most; and a worn one, which is seldom flat.
SKEW, WORN_SKEW = 0.6, 4.0
# Letters are drawn at about this many pixels to the em, where their ink spreads, and then reduced.
DRAWN = 100
# The blur of the ink in ems, the raggedness of its edge, and the covers at which the paper turns black.
SPREAD, RAGGED, COVERS = 0.02, 0.2, (0.2, 0.5)
# Of a text's letters, a font may lack this share. Words that hold one are left out.
MOST_LACKING = 0.1
# Hebrew and Arabic to Myanmar; Hangul's parts; Khmer and Mongolian. Their letters join or change places.
SHAPED = (range(0x590, 0x10A0), range(0x1100, 0x1200), range(0x1780, 0x18B0))
# Scripts without spaces are cut into words of so many letters.
LONGEST_WORD = 40


@dataclass(frozen=True)
class Typeface:
    font: ImageFont.FreeTypeFont
    words: tuple[str, ...]
    """Of the text, those that it can print."""

    @classmethod
    def of(cls, path: Path, text: str) -> "Typeface":
        try:
            with open(path, "rb") as file:
                font = ImageFont.truetype(file, DRAWN)
        except OSError as error:
            raise SnisError(
                f"{path}: cannot read the font ({error.strerror or error}); give a TrueType or OpenType file"
            ) from None
        words = [
            word[at : at + LONGEST_WORD]
            for word in unicodedata.normalize("NFC", text).split()
            for at in range(0, len(word), LONGEST_WORD)
        ]
        if not (letters := "".join(words)):
            raise SnisError("--text holds no letters; give a file with a page or more of text")
        if not features.check_feature("raqm") and any(map(_needs_shaping, set(letters))):
            raise SnisError(
                "this script cannot be shaped, since Pillow finds no FriBiDi here; "
                "install it (libfribidi0 on Debian), or index images of the print"
            )
        lacking = _lacking(path, set(letters))
        words = [word for word in words if lacking.isdisjoint(word)]
        if not words or sum(map(letters.count, lacking)) > MOST_LACKING * len(letters):
            shown = "".join(sorted(filter(str.isprintable, lacking))[:8])
            raise SnisError(f"{path}: has no letters for {shown!r}; give a --text in the font's own script")
        return cls(font, tuple(words))

    def page(self, size: float, rng: np.random.Generator, side: int = SIDE, skew: float = SKEW) -> Array:
        """Black on white, with `size` pixels to the em, askew by up to `skew` degrees."""
        fine = max(round(DRAWN / size), 2)
        em, full = size * fine, round(side * fine * (1.1 + math.radians(skew)))
        # Typefaces differ most in their width.
        width = round(full * rng.uniform(0.92, 1.08))
        font, sheet = self.font.font_variant(size=em), Image.new("L", (width, full))
        for top in np.arange(-rng.uniform(0, em), full, em * rng.uniform(1.05, 1.4)):
            left, line = -rng.uniform(0, 3 * em), ""
            for word in islice(cycle(self.words), start := int(rng.integers(len(self.words))), start + 200):
                if font.getlength(line := f"{line} {word}") > width - left:
                    break
            ImageDraw.Draw(sheet).text((left, top), line, fill=255, font=font)
        sheet = sheet.resize((full, full), Image.Resampling.BICUBIC)
        sheet = sheet.rotate(rng.uniform(-skew, skew), Image.Resampling.BICUBIC)
        ragged = np.asarray(sheet) / 2 + rng.normal(64, 128 * RAGGED, (full, full))
        cover = Image.fromarray(ragged.clip(0, 255).astype(np.uint8))
        cover = cover.filter(ImageFilter.GaussianBlur(SPREAD * em))
        paper = np.asarray(cover) < 64 + 128 * rng.uniform(*COVERS)
        start = (full - side * fine) // 2
        box = (start, start, start + side * fine, start + side * fine)
        return np.array(Image.fromarray(paper * np.uint8(255)).reduce(fine, box))


def pages_of(
    typefaces: Sequence[Typeface], rng: np.random.Generator, count: int, skew: float
) -> Iterator[Array]:
    """Each typeface in turn, so that each has sizes from the whole range."""
    count = max(count, len(typefaces))
    sizes = SIZES[0] * (SIZES[1] / SIZES[0]) ** (((np.arange(count) + 0.5) / count) ** CROWDING)
    for typeface, size in zip(cycle(typefaces), sizes.tolist()):
        yield typeface.page(size, rng, skew=skew)


def rendered(
    fonts: Iterable[str | PathLike[str]], text: str | None, seed: int, worn: bool
) -> Iterator[Example]:
    """The fonts and the text are checked at once, and the pages drawn later."""
    text = SPECIMEN.read_text(encoding="utf-8") if text is None else text
    typefaces = [Typeface.of(font, text) for font in dict.fromkeys(map(Path, fonts))]
    pages = pages_of(typefaces, np.random.default_rng(seed), PAGES, WORN_SKEW if worn else SKEW)
    return (Example((page,), Record(digest_of(page), rendered=True)) for page in pages)


def _needs_shaping(letter: str) -> bool:
    return any(ord(letter) in block for block in SHAPED) or unicodedata.bidirectional(letter) in ("R", "AL")


def _lacking(path: Path, letters: set[str]) -> set[str]:
    """A font draws all the letters that it lacks as it draws one that Unicode lacks."""
    with open(path, "rb") as file:
        font = ImageFont.truetype(file, 24, layout_engine=ImageFont.Layout.BASIC)

    def drawn(letter: str) -> tuple[object, bytes]:
        return font.getbbox(letter), bytes(font.getmask(letter))

    absent = drawn("\uffff")
    return {letter for letter in letters if unicodedata.category(letter) != "Cf" and drawn(letter) == absent}
