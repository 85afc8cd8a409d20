"""An index among the inputs stands for the images that it was made from."""

from pathlib import Path

import numpy as np
import pytest
from index.building.test_build import counted, held
from index.building.test_pairs import counted as counted_pairs
from index.building.test_pairs import held as held_pairs
from pictures import PAGE, PHOTO, grain

from snis_cli import IndexSettings, SnisError, build_index, open_index
from snis_cli.index.describe import describe, verify
from snis_cli.index.schema import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
OLD = [grain(0, (140, 20)), grain(1, (9, 9)), grain(1, (9, 9))]


def built(images, damaged=None, version=2, sizes=(4,), **settings):
    index = build_index(images, IndexSettings(sizes, clusters=2, **settings), damaged=damaged, jobs=1)
    return from_arrays(*to_arrays(index), version)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("unit", [np.uint8(1), np.uint16(257), 1e-70])
def test_growing_holds_what_indexing_everything_would(version, unit):
    grown = built([built([image * unit for image in OLD], version=version), PAGE])
    assert held(grown) == pytest.approx(counted([*OLD, PAGE]))
    assert (describe(grown)["images"], describe(grown)["grown"]) == (4, True)
    verify(grown)


def test_an_image_that_is_in_the_index_counts_once():
    old = built(OLD)
    for inputs in ([old, OLD[0] * 1.0, PAGE], [old, PAGE, old]):
        grown = built(inputs)
        assert (held(grown), grown.images) == (counted([*OLD, PAGE]), 4)


def test_a_format_1_image_that_comes_again_does_not_pass_for_one_that_recurs():
    images = [grain(seed) for seed in range(8)]
    assert not built([built(images, version=1), *images]).patch_sets[0].redundant


def test_patch_sizes_and_orientations_are_inherited():
    grown = built([built(OLD[1:], sizes=(3, 5), augment=True), grain(2, (9, 9))], sizes=None)
    assert ([patch_set.size for patch_set in grown.patch_sets], grown.atlas.augmented) == ([3, 5], True)


def test_holes_stay_holes():
    old = built([np.where(np.eye(40), np.nan, grain(0))])
    assert held(built([old])) == held(old)


def test_pairs_grow_by_pairs_only():
    old = built([PAGE], [PAGE // 2])
    assert held_pairs(built([old, PHOTO], [PHOTO // 3])) == counted_pairs(
        [PAGE, PHOTO], [PAGE // 2, PHOTO // 3]
    )
    with pytest.raises(SnisError, match="with damaged copies and without"):
        built([old, PHOTO])


def test_the_released_format_1_grows():
    old = open_index(Path(__file__).parents[2] / "fixtures/format1.h5")
    assert held(built([old, grain(0)], sizes=(5,))).keys() > held(old).keys()
