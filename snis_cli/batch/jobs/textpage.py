"""Pages of text, rendered with Pillow's own font: examples that need no download."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from snis_cli.arrays import Array

_VOCABULARY = """
    a about across after along and apple autumn basket before behind bridge bright by candle carried
    clock copper crossed dozen each early evening every exact ferry field five folded from garden
    glass harbour heavy in into jacket journey just kettle kept ladder lantern letter map market
    meadow mixed morning narrow near night of old on orchard over paper quarry quick quiet rain river
    road seven silver six slowly station stone summer the their through tower under until valley
    village waited walked was water we window winter with wooden yellow young zinc
"""


def text_page(seed: int, shape: tuple[int, int] = (256, 256), font_size: int = 14) -> Array:
    """Random sentences in black on white, as a uint8 array of `shape` (height, width)."""
    rng = np.random.default_rng(seed)
    words = _VOCABULARY.split()
    font = ImageFont.load_default(font_size)
    height, width = shape
    page = Image.new("L", (width, height), 255)
    for top in range(int(rng.integers(font_size // 2 + 1)), height, round(1.3 * font_size)):
        line = ""
        while font.getlength(line) < width:
            sentence = " ".join(rng.choice(words, rng.integers(3, 9)))
            line += sentence.capitalize() + ". "
        ImageDraw.Draw(page).text((int(rng.integers(font_size // 2 + 1)), top), line, fill=0, font=font)
    return np.array(page)
