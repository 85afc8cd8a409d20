"""The degraded images of training pairs lie pixel for pixel beside their clean images, in their own units."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pictures import PAGE, PHOTO, grain, noisy, windows
from scipy import ndimage

from snis_cli import IndexSettings, SnisError, build_index, open_index
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.index.building.pairs import paired
from snis_cli.index.describe import describe, verify
from snis_cli.index.schema import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DAMAGES = {
    "noise": lambda x: noisy(x, 40),
    "blur": lambda x: noisy(ndimage.gaussian_filter(x * 1.0, 2), 3),
    "smear": lambda x: ndimage.uniform_filter1d(x * 1.0, 7),
    "negative": lambda x: 255 - x,
    "shade": lambda x: x * np.linspace(0.3, 0.8, x.shape[1]),
}


def built(images, twins, **settings):
    index = build_index(images, IndexSettings((4,), clusters=2, **settings), damaged=twins, jobs=1)
    return from_arrays(*to_arrays(index))


def held(index):
    patch_set, counts = index.patch_sets[0], Counter()
    both = np.hstack([atlas.patches(patch_set.corners, 4) for atlas in (index.atlas, index.degraded)])
    for patch, weight in zip((both * 255).round().astype(np.uint8), patch_set.weights, strict=True):
        counts[patch.tobytes()] += float(weight)
    return counts


def counted(images, twins):
    pairs = (np.hstack([windows(x, 4), windows(y, 4)]) for x, y in zip(images, twins, strict=True))
    return Counter(patch.tobytes() for pair in pairs for patch in pair)


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("shift", [(0, 0), (1, 0), (-2, 5)])
@pytest.mark.parametrize("picture", [PAGE, PHOTO], ids=["page", "photo"])
def test_the_shift_is_found(picture, shift, damage):
    twin = ndimage.shift(DAMAGES[damage](picture), shift, order=0, mode="nearest")
    assert paired(picture, twin).record.shift == shift


def test_a_shifted_twin_is_stored_in_register():
    index = built([PHOTO[4:60, 4:60]], [PHOTO[2:58, 7:63] // 2])
    assert held(index) == counted([PHOTO[4:58, 7:60]], [PHOTO[4:58, 7:60] // 2])
    assert index.provenance.shifts.tolist() == [[2, -3]]


def test_equal_clean_pixels_with_different_twins_are_all_kept():
    blank = np.full((20, 20), 255, np.uint8)
    images, twins = [PAGE, PAGE, PAGE, blank], [PAGE // 2, PAGE // 3, PAGE // 2, grain(0, (20, 20))]
    assert held(built(images, twins)) == counted(images, twins)


def test_twins_turn_with_their_images():
    turned = [np.rot90(side, turns) for side in (PHOTO[:30, :20], PHOTO[:30, :20].T) for turns in range(4)]
    index = built(turned[:1], [turned[0] // 2], augment=True)
    assert held(index) == counted(turned, [image // 2 for image in turned])


def test_grey_paper_stays_grey_in_the_twins_own_units():
    index = built([PAGE], [PAGE // 2 * np.uint16(257)])
    assert (index.white, index.degraded_white) == (255, 65535)
    assert held(index) == counted([PAGE], [PAGE // 2])


def test_a_hole_in_a_twin_leaves_its_patches_out():
    twin = PHOTO[:30, :30] / 255
    twin[10, 10] = np.nan
    assert sum(held(built([PHOTO[:30, :30]], [twin])).values()) == 27 * 27 - 16


@pytest.mark.parametrize(
    ("twins", "cause"),
    [
        ([], "image 0 has no damaged copy"),
        ([PAGE, PAGE], "more damaged copies"),
        ([PAGE[1:]], "96 x 95 and the clean image 96 x 96"),
        ([text_page(3, (96, 96))], "another scene"),
        ([np.zeros((96, 96))], "another scene"),
    ],
)
def test_bad_twins_are_refused(twins, cause):
    with pytest.raises(SnisError, match=cause):
        built([PAGE], twins)


def test_twins_of_another_shape_than_the_atlas_are_refused():
    facts, arrays = to_arrays(built([PAGE], [PAGE // 2]))
    with pytest.raises(ValueError, match="impossible twins"):
        from_arrays(facts, arrays | {"twins": arrays["twins"][1:]})


def test_the_released_format_2_opens_whole():
    """Made from `grain(0, (14, 14))` less its first row, with a twin half as bright and a row lower."""
    index = open_index(Path(__file__).parents[2] / "fixtures/format2.h5")
    verify(index)
    image = grain(0, (14, 14))[1:-1]
    assert held(index) == counted([image], [image // 2])
    facts = describe(index)
    assert [facts[key] for key in ("format", "made_from", "twin_white", "largest_shift")] == [
        2,
        "pairs",
        255,
        1,
    ]
