"""An index of one's own font is fitted to the page, as the built-in print is."""

import io
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from pictures import noisy, rms
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from snis_cli import IndexSettings, RestoreSettings, build_index, restore
from snis_cli.index.building import lettering

FONT = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")


@pytest.fixture(scope="module")
def own():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lettering, "PAGES", 10)
        return build_index([], IndexSettings((8,), clusters=60, max_patches=60_000), fonts=[FONT], jobs=1)


def page():
    """Half of it is margin."""
    sheet, words = (
        Image.new("L", (384, 576), 255),
        "quick brown fox\njumps over 27\nlazy dogs and\nfive wizards",
    )
    ImageDraw.Draw(sheet).text((0, 0), words, 0, ImageFont.truetype(FONT, 57), spacing=18)
    return np.array(sheet.reduce(3))


def test_margins_do_not_turn_a_blurred_page_away(own):
    image = noisy(ndimage.gaussian_filter(page() * 1.0, 1.5), 3)
    result = restore(image, own, settings=RestoreSettings(blur=1.5), jobs=1)
    assert (result.plan["examples"]["source"], result.plan["passes"][0]["kind"]) == ("index", "translate")
    assert rms(result.image, page()) < 0.6 * rms(image, page())


def test_it_is_paired_with_jpegs(own):
    Image.fromarray(page()).save(file := io.BytesIO(), "JPEG", quality=20)
    result = restore(image := np.array(Image.open(file)), own, jobs=1)
    assert (result.plan["examples"]["source"], result.plan["passes"][0]["kind"]) == ("index", "translate")
    assert rms(result.image.clip(0, 255), page()) < 0.85 * rms(image, page())
