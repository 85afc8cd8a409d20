"""Examples move to lie as an image does, and how it lies is found."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pictures import PHOTO, grain, noisy, rms, text_index, windows
from scipy import ndimage
from skimage import data

from snis_cli import IndexSettings, Noise, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.index.describe import verify
from snis_cli.prior.geometry import Geometry
from snis_cli.prior.warp import moved
from snis_cli.restoration.planning.registration import NoisyPlane, find_geometry

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PAGE = text_page(30, (128, 128)) * 1.0
NOISE = Noise(sigma=25, peak=255)


def lying(image, geometry):
    if geometry.size != 1:
        image = ndimage.zoom(image, geometry.size, order=3, grid_mode=True, mode="reflect")
    image = ndimage.rotate(image, geometry.skew, reshape=False, order=5, mode="reflect")
    image = ndimage.shift(image, 0.4 * geometry.phases, order=5, mode="reflect")
    return np.rot90(image, geometry.turns).clip(0, 255)


@cache
def ramp_index(augment):
    """Its value rises by 3 levels a row and by 1 a column."""
    ramp = np.add.outer(3 * np.arange(50), np.arange(60)).astype(np.uint8)
    return build_index([ramp, ramp[:30] + 9], IndexSettings((4, 6), clusters=4, augment=augment), jobs=1)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_quarter_turns_are_exact(turns):
    image = grain(0, (20, 150))
    index = moved(build_index([image], IndexSettings((4,), clusters=5), jobs=1), Geometry(turns))
    held = (index.patch_sets[0].patches(index.patch_sets[0].corners) * 255).round().astype(np.uint8)
    assert sorted(map(bytes, held)) == sorted(map(bytes, windows(np.rot90(image, turns), 4)))
    verify(index)


@pytest.mark.parametrize("geometry", [Geometry(0, 9, 1), Geometry(1, -6, 2), Geometry(3, 3, 0.5)])
def test_a_slope_turns_and_flattens_as_in_scipy(geometry):
    index = moved(ramp_index(False), geometry)
    verify(index)
    truth = lying(np.add.outer(3.0 * np.arange(50), np.arange(50)), geometry)[8:-8, 8:-8]
    patches = index.patch_sets[0].patches(index.patch_sets[0].corners).reshape(-1, 4, 4) * 255
    for axis in (0, 1):
        slope = np.median(np.diff(patches, axis=axis + 1))
        assert slope == pytest.approx(np.median(np.diff(truth, axis=axis)), abs=0.05)


def test_an_augmented_index_moves_in_every_orientation():
    index = moved(ramp_index(True), Geometry(1, 0, 2))
    verify(index)
    patches = index.patch_sets[0].patches(index.patch_sets[0].corners).reshape(-1, 4, 4) * 255
    slopes = np.column_stack([2 * np.diff(patches, axis=axis).mean(axis=(1, 2)) for axis in (1, 2)]).round()
    kinds, counts = np.unique(slopes, axis=0, return_counts=True)
    assert sorted(np.abs(kinds[counts > 0.05 * len(slopes)]).tolist()) == [[1, 3]] * 4 + [[3, 1]] * 4


def test_moving_is_done_once_and_always_alike():
    index, geometry = ramp_index(False), Geometry(1, 3, 1.5)
    assert moved(index, Geometry()) is index
    assert moved(index, geometry) is moved(index, geometry)
    first, second = (moved(each, geometry).patch_sets[1] for each in (index, ramp_index.__wrapped__(False)))
    assert np.array_equal(first.patches(first.corners), second.patches(second.corners))


@pytest.mark.parametrize(
    "geometry",
    [Geometry(), Geometry(2), Geometry(phases=True), Geometry(0, -6, 1, True), Geometry(3, 0, 1.5, True)],
)
def test_the_geometry_is_found(geometry):
    plane = (noisy(lying(PAGE, geometry), 25) / 255).astype(np.float32)
    assert find_geometry(NoisyPlane(plane, 25 / 255), text_index()) == geometry


@pytest.mark.parametrize("image", [PHOTO, np.full((64, 64), 255), PAGE[:9], PAGE[:30, :30]])
def test_nothing_moves_for_an_image_that_cannot_tell(image):
    plane = (noisy(image, 25) / 255).astype(np.float32)
    assert find_geometry(NoisyPlane(plane, 25 / 255), text_index()) == Geometry()


@pytest.mark.parametrize(
    "noise", [NOISE, Noise(gain=8, peak=255), Noise(sigma=20, peak=255, correlation_x=(0.4,))]
)
def test_a_page_on_its_side_comes_out_as_well_as_an_upright_one(noise):
    rng = np.random.default_rng(0)
    upright, sideways = (
        restore(noise.simulate(page, rng), text_index(), noise) for page in (PAGE, np.rot90(PAGE))
    )
    assert sideways.plan["examples"]["geometry"] == {"turns": 1, "skew": 0, "size": 1, "phases": False}
    assert rms(sideways.image, np.rot90(PAGE)) < 1.2 * rms(upright.image, PAGE)


def test_a_larger_page_gains_from_its_examples():
    page = lying(PAGE[:80, :80], Geometry(size=1.5))
    own, builtin = (restore(noisy(page, 25), index, NOISE).image for index in (text_index(), None))
    assert rms(own, page) < 0.8 * rms(builtin, page)


def test_a_geometry_in_words():
    assert Geometry().words == ""
    assert Geometry(3, 3).words == "turned 87 degrees clockwise and shifted by fractions of a pixel"
    assert "resized to 150%" in Geometry(size=1.5).words


@cache
def mixed_index():
    settings = IndexSettings((8,), clusters=60)
    return build_index([text_index(), data.grass()[:240, :240]], settings, jobs=1)


@pytest.mark.parametrize("majority", [0.2, 0.95])
def test_an_index_of_two_kinds_serves_each_whichever_is_the_commoner(majority):
    mixed = replace(mixed_index(), patch_sets=(replace(mixed_index().patch_sets[0], nn_ratio=majority),))
    page, alone = np.rot90(PAGE), replace(text_index(), patch_sets=text_index().patch_sets[:1])
    found, own = (restore(noisy(page, 25), index, NOISE).image for index in (mixed, alone))
    assert rms(found, page) < 1.1 * rms(own, page)
    plan = restore(noisy(data.grass()[-80:, -80:], 25), mixed, NOISE).plan
    assert plan["passes"][0]["examples_share"] == 0


def test_an_index_that_fits_less_well_gives_way_to_the_built_in_one():
    bricks = build_index([data.brick()[:128, :128] + np.uint8(30)], IndexSettings((8,), clusters=8), jobs=1)
    image = noisy(data.camera()[60:160, 180:280], 25)
    assert np.array_equal(*(restore(image, index, NOISE).image for index in (bricks, None)))
