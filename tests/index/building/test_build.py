"""An index holds the patches of its images, with the right weights, however they arrive."""

import weakref
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pictures import COLOUR, PAGE, PHOTO, grain, text_index, windows
from scipy import stats

from snis_cli import IndexSettings, SnisError, build_index
from snis_cli.index.building.cluster import split
from snis_cli.index.building.collect import collect
from snis_cli.index.building.pieces import Example
from snis_cli.index.describe import atlas, describe, verify
from snis_cli.index.model import sample_shares
from snis_cli.index.schema import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def built(images, size=4, clusters=3, **settings):
    index = build_index(images, IndexSettings((size,), clusters, **settings), jobs=1)
    verify(from_arrays(*to_arrays(index)))
    return index


def held(index):
    """Each example in 8-bit levels, with its weight."""
    patch_set, counts = index.patch_sets[0], Counter()
    for patch, weight in zip(
        (patch_set.patches(patch_set.corners) * 255).round(), patch_set.weights, strict=True
    ):
        counts[patch.astype(np.uint8).tobytes()] += float(weight)
    return counts


def counted(images, size=4):
    return Counter(patch.tobytes() for image in images for patch in windows(image, size))


@pytest.mark.parametrize(
    "images",
    [
        pytest.param([grain(0, (4, 4))], id="one patch"),
        pytest.param([grain(0, (4, 300)), grain(1, (260, 5))], id="strips"),
        pytest.param([grain(n, (side, 9)) for n, side in enumerate(range(127, 135))], id="around a crop"),
        pytest.param([grain(seed, (6, 7)) for seed in range(300)], id="many"),
        pytest.param([PAGE, PAGE, grain(0), PAGE[5:]], id="duplicates"),
        pytest.param([np.pad(grain(0, (8, 8)), 140, constant_values=255)], id="flat background"),
        pytest.param([np.full((20, 20), level, np.uint8) for level in (0, 9, 9)], id="constants"),
        pytest.param([np.zeros((20, 20), np.uint8)], id="black"),
    ],
)
def test_every_patch_is_held_once_and_weighs_its_copies(images):
    index, truth = built(images), counted(images)
    assert held(index) == truth
    assert len(index.patch_sets[0].corners) == len(truth)
    assert index.images == len(images)


@pytest.mark.parametrize("shape", [(12, 20), (140, 9), (9, 270)])
def test_augment_adds_the_eight_orientations_and_nothing_else(shape):
    image = grain(0, shape)
    turned = [np.rot90(side, turns) for side in (image, image[::-1]) for turns in range(4)]
    assert held(built([image], augment=True)) == counted(turned)


def test_each_size_holds_all_its_patches():
    image = grain(0, (150, 20))
    index = build_index([image], IndexSettings((9, 3), clusters=2), jobs=1)
    assert [patch_set.size for patch_set in index.patch_sets] == [3, 9]
    for patch_set in index.patch_sets:
        assert held(replace(index, patch_sets=(patch_set,))) == counted([image], patch_set.size)


@pytest.mark.parametrize("channels", [1, 3])
def test_nan_and_infinity_are_left_out(channels):
    image = np.dstack([grain(0).astype(np.float32)] * channels)
    image[5, 5, 0], image[20, 7, -1], image[20, 7, 0], image[30:, 30:] = np.nan, -np.inf, np.inf, np.nan
    whole = windows(np.isfinite(image).all(axis=2), 4).all(axis=1)
    truth = Counter(patch.tobytes() for patch in windows(grain(0), 4)[whole])
    assert held(built([image, np.full((9, 9), np.nan)])) == truth


def test_mixed_types_and_units_agree():
    units = [("u1", 1), ("u2", 257), (">u2", 4095 / 255), ("f4", 1 / 255), ("f8", 1), ("i4", 257), ("f2", 1)]
    images = [grain(seed, (12, 12)) for seed in range(len(units))]
    mixed = [(image * float(unit)).astype(kind) for image, (kind, unit) in zip(images, units, strict=True)]
    assert held(built([*mixed, PAGE > 128])) == counted([*images, (PAGE > 128) * np.uint8(255)])


@pytest.mark.parametrize("unit", [1e-60, 1e-9, 1e9, 1e60])
def test_floats_may_be_in_units_of_any_size(unit):
    index = built([PAGE * unit])
    assert held(index) == counted([PAGE])
    assert index.white == pytest.approx(255 * unit, rel=1e-6, abs=0)


@pytest.mark.parametrize("stray", [1e6, -1e38, 1e300])
def test_a_stray_value_spoils_only_its_own_patches(stray):
    image = PAGE / 255_000
    image[0, 0] = stray
    assert sum((counted([PAGE]) - held(built([image]))).values()) <= 1


def test_dim_and_black_frames_keep_the_white_of_the_others():
    images = [grain(0), grain(1) // 3, *[np.zeros((9, 9), np.uint8)] * 3]
    index = built([image * np.uint16(257) for image in images])
    assert held(index) == counted(images)
    assert index.white == 65535


def test_a_narrow_range_keeps_every_level():
    ramp = np.tile(np.arange(60000, 60201, dtype=np.uint16), (4, 1))
    patch_set = built([ramp]).patch_sets[0]
    assert np.allclose(
        np.sort(patch_set.patches(patch_set.corners)[:, 0]) * 65535, ramp[0, :-3], rtol=0, atol=0.02
    )


def test_colour_is_indexed_by_its_brightness():
    assert held(built([COLOUR])) == counted([COLOUR.mean(axis=2).round().astype(np.uint8)])


def test_default_sizes_suit_a_tiny_image():
    assert [patch_set.size for patch_set in build_index([grain(0, (10, 10))]).patch_sets] == [8]


@pytest.mark.parametrize("images", [[], [np.full((9, 9), np.nan)], [grain(0, (3, 50))], [grain(0, (1, 1))]])
def test_examples_without_a_patch_are_refused(images):
    with pytest.raises(SnisError, match="the examples hold no"):
        built(images)


def test_thinning_keeps_the_budget_and_the_distribution():
    image = np.hstack([grain(0, (100, 100)), 200 + grain(1, (100, 100)) // 128])
    patch_set = built([image], size=5, max_patches=3000).patch_sets[0]
    flat = patch_set.patches(patch_set.corners).std(axis=1) < 0.01
    assert len(flat) == 3000
    assert flat.mean() < 0.3
    assert patch_set.weights[flat].sum() == pytest.approx(96 * 96, rel=0.1)
    assert patch_set.weights[~flat].sum() == pytest.approx(96 * 100, rel=0.1)


@pytest.mark.parametrize("count", [100, 1000])
def test_kept_pixels_do_not_grow_with_the_number_of_images(count):
    alive = []

    def images():
        for seed in range(count):
            assert sum(image() is not None for image in alive[-5:]) <= 2
            image = grain(seed, (16, 16))
            alive.append(weakref.ref(image))
            yield image

    kept = collect(map(Example.of, images()), 3, 80 * 256, False, np.random.default_rng(0))
    assert np.count_nonzero(kept.numbers >= 0) == 80 * 256
    assert kept.atlas.codes.size < 1.3 * 80 * 256
    assert kept.crops.weights.sum() == pytest.approx(count, rel=0.25)
    assert np.mean(kept.crops.sources) == pytest.approx(count / 2, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_recurring_blank_keeps_its_share_when_crops_are_dropped(seed):
    blank = np.full((16, 16), 255, np.uint8)
    images = [blank if number % 2 == 0 else grain(number, (16, 16)) for number in range(1000)]
    kept = collect(map(Example.of, images), 3, 80 * 256, False, np.random.default_rng(seed))
    assert kept.crops.weights[kept.crops.sources % 2 == 0].sum() == pytest.approx(500, rel=0.3)


def test_the_first_part_of_a_cluster_stands_for_all_of_it():
    shares = sample_shares(np.array([500.0, *[1] * 500]), 11)
    assert np.allclose(shares, [0.5, *[0.05] * 10])


def test_the_seed_decides_the_index_and_jobs_do_not():
    def arrays(seed, jobs):
        settings = IndexSettings((5,), clusters=12, max_patches=4000, seed=seed)
        return to_arrays(build_index([PHOTO], settings, jobs=jobs))[1]

    first, threaded, reseeded = arrays(0, 1), arrays(0, 3), arrays(1, 1)
    assert all(np.array_equal(first[name], threaded[name]) for name in first)
    assert not np.array_equal(first["p5_corners"], reseeded["p5_corners"])


def test_cem_improves_on_the_classification_likelihood_of_kmeans():
    patches = (windows(PHOTO, 4)[::3] / 255).astype(np.float32)

    def likelihood(method):
        labels = split(patches.__getitem__, np.arange(len(patches)), 6, method, float(patches.std()), 0)
        total = 0
        for members in (patches[labels == label] for label in np.unique(labels)):
            gaussian = stats.multivariate_normal(members.mean(axis=0), np.cov(members.T) + 1e-5 * np.eye(16))
            total += (gaussian.logpdf(members) + np.log(len(members) / len(patches))).sum()
        return total / len(patches)

    assert likelihood("cem") > likelihood("kmeans") + 0.5


def test_letters_are_redundant_and_grain_is_not():
    assert text_index().patch_sets[0].redundant
    assert not built([grain(seed) for seed in range(8)], size=6).patch_sets[0].redundant


def test_an_index_describes_and_draws_itself():
    index = built([np.hstack([np.zeros((9, 30), np.uint8), np.full((9, 9), 255, np.uint8)])], clusters=5)
    assert describe(index)["scales"][0]["patches"] == 5
    picture = atlas(index)
    assert not picture[3:27, 3:27].any()
    assert picture.max() == 255


def test_verify_notices_examples_in_the_wrong_cluster():
    index = built([PHOTO[:40, :40]])
    swapped = replace(index.patch_sets[0], corners=index.patch_sets[0].corners[::-1])
    with pytest.raises(SnisError, match="does not match"):
        verify(replace(index, patch_sets=(swapped,)))
