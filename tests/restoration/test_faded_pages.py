"""--flatten never takes a page's only print for a stain."""

import numpy as np
import pytest
from pictures import noisy
from scipy import ndimage

from snis_cli import RestoreSettings, restore
from snis_cli.batch.jobs.textpage import text_page

INK = 1 - text_page(3, (128, 128), font_size=20) / 255


def flattened(page):
    return restore(noisy(page, 3).round().astype(np.uint8), settings=RestoreSettings(flatten=True), jobs=1)


@pytest.mark.parametrize("contrast", [35, 80])
def test_faded_print_is_darkened_with_a_warning(contrast):
    result = flattened(235 - contrast * INK)
    assert result.image[INK > 0.9].mean() < 70
    assert result.image[INK == 0].mean() > 248
    assert any("faded print" in warning for warning in result.warnings)


def test_pale_lines_below_black_ones_stay():
    result = flattened(235 - np.where(np.arange(128)[:, None] < 40, 215, 48) * INK)
    assert np.mean(result.image[60:][INK[60:] > 0.9] < 235) > 0.97


def test_the_hairlines_of_black_letters_stay():
    stems, hairlines = np.zeros((2, 128, 128))
    for top, left in 12 + 18 * np.array(list(np.ndindex(6, 6))):
        stems[top : top + 12, left : left + 2] = hairlines[top + 5, left + 2 : left + 11] = 1
    result = flattened(225 * (1 - ndimage.gaussian_filter(0.85 * stems + 0.3 * hairlines, 0.6)))
    assert np.mean(result.image[hairlines > 0] < 240) > 0.95


def test_the_weakly_struck_parts_of_letters_stay():
    ink = 1 - text_page(3, (160, 160), font_size=20) / 255
    pressure = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=ink.shape), 4)
    pressure = np.clip(0.65 + 0.25 * pressure / pressure.std(), 0.22, 1)
    result = flattened(222 * (1 - 0.9 * ndimage.gaussian_filter(ink * pressure, 0.6)))
    assert np.mean(result.image[(ink > 0.8) & (pressure < 0.4)] < 235) > 0.88


def test_soft_pale_lines_that_go_below_black_ones_draw_a_warning():
    top = np.arange(128)[:, None] < 40
    result = flattened(235 - np.where(top, 215 * INK, 72 * ndimage.gaussian_filter(INK, 1)))
    (warning,) = (each for each in result.warnings if "removed many pale marks" in each)
    assert not warning.startswith("--"), "a batch would say it once, as it does of a flag"
    assert not flattened(235 - 215 * INK).warnings


def test_the_back_of_a_printed_leaf_is_not_darkened():
    through = 0.45 * ndimage.gaussian_filter(INK[:, ::-1], 1.8)
    result = flattened(220 * (1 - through))
    assert any("only divided" in warning for warning in result.warnings)
    assert result.image.min() > 255 * (1 - through.max()) - 10 and result.image.mean() > 235
