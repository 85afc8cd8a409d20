"""`flatten`, on a page whose wear is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import COLOUR, PHOTO, noisy, rms
from PIL import Image
from scipy import ndimage

from snis_cli import IndexSettings, RestoreSettings, SettingsError, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.restoration import blocks
from snis_cli.restoration.pages.paper import Page
from snis_cli.restoration.pages.prepare import NO_LINES, NO_PAPER

FLATTEN = RestoreSettings(flatten=True)
YELLOW = np.array([0.88, 0.8, 0.62])


def page(seed=3, shape=(160, 200)):
    """With a blank margin at the bottom."""
    clean = np.array(Image.fromarray(text_page(seed, (3 * shape[0], 3 * shape[1]), 60)).reduce(3))
    clean[-48:] = 255
    return clean


def worn(clean):
    back = ndimage.gaussian_filter(text_page(9, clean.shape[:2], 20)[:, ::-1] / 255, 1.8)
    light = (0.7 + 0.3 * back) * (1 - 0.4 * np.exp(-np.arange(clean.shape[1]) / 60))
    light = light[..., None] * YELLOW if clean.ndim == 3 else 0.8 * light
    scan = ndimage.gaussian_filter((25 + 0.9 * clean) * light, 0.5, axes=(0, 1))
    return noisy(scan, 3).round().clip(0, 255).astype(np.uint8)


def flattened(image, index=None, **more):
    return restore(image, index, settings=FLATTEN, jobs=1, **more).image


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257), np.float32(1 / 255)])
def test_the_paper_is_white_and_the_print_is_kept(scale):
    result = flattened(worn(page()) * scale) / scale
    assert rms(result[-40:], 255) < 1
    assert rms(result, page()) < 0.3 * page().std()


def test_pencil_stamps_and_photographs_survive():
    clean = np.dstack([page(shape=(200, 240))] * 3)
    pencil, stamp, photo = np.s_[170:172, 30:100], np.s_[165:171, 140:200], np.s_[40:104, 100:164]
    clean[pencil], clean[stamp], clean[photo] = 140, (240, 170, 190), 0.8 * COLOUR[:64, :64]
    result = flattened(worn(clean))
    assert abs(result[pencil].mean() - 140) < 35
    assert np.abs(result[stamp].mean(axis=(0, 1)) - (240, 170, 190)).max() < 30
    assert np.corrcoef(result[photo].ravel(), clean[photo].ravel())[0, 1] > 0.9
    assert rms(result[-20:], 255) < 1


def test_blocks_leave_no_seam(monkeypatch):
    image = worn(np.dstack([page()] * 3))
    whole = flattened(image)
    monkeypatch.setattr(blocks, "BLOCK", 96)
    assert np.abs(flattened(image) - whole).max() < 1


def test_each_plane_has_its_own_paper_and_no_data_stays():
    first = worn(page()) * np.float32(1)
    first[:20, :20] = -9999
    stack = np.array([first, np.where(first < 0, first, 0.7 * first)])
    result = restore(stack, axes="TYX", settings=RestoreSettings(flatten=True, nodata=-9999), jobs=1).image
    assert rms(result[:, -40:], 255) < 1 and (result[:, :20, :20] == -9999).all()


def test_a_photograph_is_no_page():
    image = noisy(PHOTO, 10)
    result = restore(image, settings=FLATTEN, jobs=1)
    assert NO_PAPER in result.warnings
    assert np.array_equal(result.image, restore(image, jobs=1).image)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("offset", "gain"), [(255, -1.0), (0, -1.0), (0, 1e200)])
def test_nor_is_a_negative_or_what_cannot_be_summed(offset, gain):
    assert NO_PAPER in restore(offset + gain * worn(page())[:64, :64], settings=FLATTEN, jobs=1).warnings


def test_marks_that_are_not_print_are_flattened_with_a_warning():
    blank = noisy(np.full((64, 64), 200), 2).astype(np.uint8)
    drawing = np.where(np.eye(64) + np.eye(64, k=1), 40, blank).astype(np.uint8)
    said = [NO_LINES in restore(each, settings=FLATTEN, jobs=1).warnings for each in (blank, drawing)]
    assert said == [False, True]


def test_worn_examples_of_the_font_do_the_same():
    examples = [page(seed) for seed in range(10, 16)]
    index = build_index(examples, IndexSettings((8,), clusters=40), worn=True, jobs=1)
    result = flattened(worn(page()), index)
    assert rms(result[-40:], 255) < 3 and rms(result, page()) < 0.3 * page().std()
    with pytest.raises(SettingsError, match="--worn"):
        build_index(examples, damaged=examples, worn=True)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([0, 1, 255, np.nan, -5, 1e30]), st.booleans())
def test_any_picture_has_a_paper_to_divide_by(height, width, fill, colour):
    image = np.full((height, width, 3) if colour else (height, width), fill, np.float32)
    image[::3, ::4] = 7
    found = Page.of(image)
    paper = found.at(found.paper, (slice(0, height), slice(0, width)))
    assert paper.shape[1:] == (height, width) and np.isfinite(paper).all() and paper.min() > 0
