"""An index knows where its pixels came from, in either format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pictures import PAGE, grain
from scipy import ndimage

from snis_cli import IndexSettings, SnisError, build_index, open_index, save_index
from snis_cli.index.describe import describe, verify
from snis_cli.index.schema import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
IMAGES = [grain(0, (150, 270)), grain(1, (20, 31)), grain(2, (20, 31)), grain(3, (140, 9))]
LOPSIDED = np.random.default_rng(0).random((5, 5)) / 13


def built(images, **settings):
    return build_index(images, IndexSettings((3, 6), clusters=2, **settings), jobs=1)


def blurred(plane):
    return ndimage.convolve(plane, LOPSIDED, mode="reflect")


def test_each_crop_names_its_image_and_its_place():
    index = from_arrays(*to_arrays(built([*IMAGES, IMAGES[1]])))
    crops = index.crops
    for crop, (source, (row, column)) in enumerate(zip(crops.sources, crops.places, strict=True)):
        pixels = index.atlas.codes[crops.window(crop)]
        assert np.array_equal(pixels, IMAGES[source][row:, column:][: len(pixels), : pixels.shape[1]])
    assert crops.owned.prod(axis=1) @ crops.weights == sum(image.size for image in [*IMAGES, IMAGES[1]])


def test_mapping_the_crops_is_mapping_the_images():
    index = built(IMAGES)
    plane, crops = index.map_crops(blurred, reach=2), index.crops
    for crop, (source, (row, column)) in enumerate(zip(crops.sources, crops.places, strict=True)):
        found = plane[crops.window(crop)]
        truth = blurred(IMAGES[source] / 255)[row:, column:][: len(found), : found.shape[1]]
        np.testing.assert_allclose(found, truth, atol=1e-5)


def test_each_orientation_is_mapped_as_it_lies():
    index = built([IMAGES[1]], augment=True)
    plane, side = index.map_crops(blurred, reach=2), len(index.atlas.codes)
    assert plane.shape == index.atlas.pixels.shape
    inside = replace(index.atlas, codes=index.crops.numbers((side, side)) == 0).pixels
    for start in range(0, len(plane), side):
        band = slice(start, start + side)
        window = ndimage.find_objects(inside[band].astype(int))[0]
        np.testing.assert_allclose(
            plane[band][window], blurred(index.atlas.pixels[band][window] / 255), atol=1e-5
        )


@pytest.mark.parametrize("settings", [{}, {"augment": True}, {"max_patches": 30_000}])
def test_the_crops_of_format_1_are_recovered(settings):
    index = built(IMAGES, **settings)
    old = from_arrays(*to_arrays(index), version=1)
    assert old.recorded_crops is None
    assert np.array_equal(old.crops.boxes, index.crops.boxes)
    verify(old)


def test_recovered_crops_never_join_two_images():
    index = built([np.pad(PAGE[:40, :50], 25, constant_values=255), PAGE[30:], PAGE[:, 40:].T])
    old, numbers = replace(index, recorded_crops=None), index.crops.numbers(index.atlas.codes.shape)
    assert all(len(np.unique(numbers[old.crops.window(crop)])) == 1 for crop in range(len(old.crops)))
    verify(old)


def test_a_file_tells_its_own_format(tmp_path):
    old = open_index(FIXTURES / "format1.h5")
    save_index(old, tmp_path / "new.h5")
    new = open_index(tmp_path / "new.h5")
    assert (describe(old)["format"], describe(new)["format"]) == (1, 2)
    assert np.array_equal(old.crops.boxes, new.crops.boxes)


def test_holes_are_recorded():
    image = grain(0) / 255
    image[7, 9] = np.nan
    index = from_arrays(*to_arrays(built([image])))
    assert np.divmod(index.crops.holes, index.atlas.codes.shape[1]) == (7, 9)


def test_verify_notices_examples_outside_the_crops():
    index = built(IMAGES[1:3])
    crops = replace(index.crops, boxes=index.crops.boxes - [0, 0, 1, 0])
    with pytest.raises(SnisError, match="no one crop"):
        verify(replace(index, recorded_crops=crops))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        *(("crops", (0, column), -2) for column in range(9)),
        *(("crops", (0, column), 10**6) for column in range(7)),
        ("crops", (0, 0), -1),
        ("crops", (0, 4), 0),
        ("crops", (0, 7), -1),
        ("crop_weights", 0, 0),
        ("crop_weights", 0, np.nan),
        ("holes", 0, 10**6),
        ("sources", (0, 0), -1),
        ("sources", (0, 1), 10**7),
        ("p3_gap_ratios", 0, -1),
    ],
)
def test_impossible_records_are_refused(name, place, value):
    facts, arrays = to_arrays(built([np.where(grain(0, (12, 12)) > 3, PAGE[:12, :12], np.nan)]))
    arrays[name][place] = value
    with pytest.raises(ValueError, match="impossible"):
        from_arrays(facts, arrays)
