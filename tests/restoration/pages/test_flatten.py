"""`flatten`, on a page whose wear is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import COLOUR, PHOTO, noisy, rms
from PIL import Image, ImageDraw
from scipy import ndimage

from snis_cli import IndexSettings, RestoreSettings, SettingsError, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.restoration import blocks
from snis_cli.restoration.pages.paper import Page
from snis_cli.restoration.pages.prepare import NO_LINES, NO_PAPER
from snis_cli.restoration.pipeline import Prepared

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


def loops(shape, row, columns, width):
    """Joined-up writing, as the share of each pixel that it covers."""
    turns, sheet = np.linspace(0, 8 * np.pi, 200), Image.new("L", (3 * shape[1], 3 * shape[0]))
    path = np.column_stack([np.linspace(*columns, 200) + 6 * np.cos(turns), row + 9 * np.sin(turns)])
    ImageDraw.Draw(sheet).line((3 * path).ravel().tolist(), 255, 3 * width, joint="curve")
    return np.asarray(sheet.reduce(3)) / 255


def annotated(darkness):
    """A short page before a full one, with a note in its margin and one in a gap."""
    front, back = np.ones((2, 260, 300))
    front[20:100, 20:220] = page(shape=(128, 200))[:80] / 255
    back[20:240, 20:220] = ndimage.gaussian_filter(page(9, (268, 200))[:220, ::-1] / 255, 1.6)
    back[105:155] = 1
    notes = loops(front.shape, 60, (242, 285), 3), loops(front.shape, 130, (60, 130), 2)
    light = (0.1 + 0.9 * front) * (0.7 + 0.3 * back) * (1 - darkness * sum(notes))
    return noisy(ndimage.gaussian_filter(220 * light, 0.6), 3).round().astype(np.uint8), notes


def test_pencil_as_pale_as_show_through_survives_it():
    scan, notes = annotated(0.2)
    result = flattened(scan)
    for note in notes:
        assert 0.15 < 1 - result[note > 0.9].mean() / 255 < 0.3
    assert rms(result[160:], 255) < 1 < rms(scan[160:], 220) / 10


@pytest.mark.parametrize("darkness", [0.2, 0.3])
def test_the_pale_entries_of_a_form_stay_whole(darkness):
    def letters(seed, rows):
        return 1 - np.array(Image.fromarray(text_page(seed, (3 * rows, 900), 48)).reduce(3)) / 255

    printed, entries = np.pad(letters(1, 90), ((0, 210), (0, 0))), np.zeros((300, 300))
    printed[[120, 280], 10:-10] = 1
    entries[150:250] = letters(2, 100)
    scan = 220 * (1 - ndimage.gaussian_filter(0.85 * printed + darkness * entries, 0.5))
    result = flattened(noisy(scan, 3).round().clip(0, 255).astype(np.uint8))
    assert np.mean(result[entries > 0.7] < 235) > 0.97


def test_masked_pencil_does_not_come_back():
    scan, (note, _) = annotated(0.2)
    assert flattened(scan, mask=ndimage.binary_dilation(note > 0))[note > 0.9].mean() > 250


def test_a_dark_border_stays_and_only_it_is_restored_as_a_picture(monkeypatch):
    scan, read, restore_planes = worn(page(shape=(160, 400))), [], Prepared.restore_planes
    scan[:, -32:] = noisy(np.full((160, 32), 30), 3)

    def counted(self, block, *rest):
        read.append(scan[block.seen].size)
        return restore_planes(self, block, *rest)

    monkeypatch.setattr(Prepared, "restore_planes", counted)
    border = flattened(scan)[:, -24:]
    assert abs(border.mean() - 30 / 0.8) < 8 and border.std() < 2
    assert sum(read) < 1.4 * scan.size


def test_a_texture_with_no_dark_part_is_no_page():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.5)
    grass = (150 + 25 * field / field.std()).clip(0, 255).astype(np.uint8)
    assert NO_PAPER in restore(grass, settings=FLATTEN, jobs=1).warnings


def test_an_engraving_within_margins_is_a_page():
    plate = np.full((128, 128), 200.0)
    plate[24:104, 24:104] = 125 + 75 * np.sin(np.add.outer(np.arange(80), 0.4 * np.arange(80)))
    assert rms(flattened(noisy(plate, 3).astype(np.uint8))[:12], 255) < 2


def test_small_print_in_heavy_grain_is_a_page_though_its_lines_do_not_show():
    small = np.array(Image.fromarray(text_page(3, (384, 384), 39)).reduce(3))
    scan = noisy(50 + 0.6 * ndimage.gaussian_filter(small * 1.0, 0.7), 14).astype(np.uint8)
    assert Page.of(scan).white(scan.dtype, None, lettered=False) == 255
