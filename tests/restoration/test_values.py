"""Awkward values, sizes and masks through `restore`."""

import numpy as np
import pytest
from pictures import COLOUR, PAGE, PHOTO, holes, noisy, rms, text_index
from scipy import ndimage

from snis_cli import IndexSettings, Noise, SnisError, build_index, restore

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMALL = PAGE[:64, :64]


def restored(image, index, noise=None, mask=None):
    """`restore`, with what holds for every input checked."""
    before = np.copy(image), np.copy(mask)
    result = restore(image, index, noise, mask=mask, jobs=1)
    assert np.array_equal(image, before[0], equal_nan=True) and np.array_equal(mask, before[1])
    assert not np.shares_memory(result.image, image)
    assert result.image.shape == result.uncertainty.shape == image.shape
    assert np.isfinite(result.image).all()
    assert np.isfinite(result.uncertainty).all() and (result.uncertainty >= 0).all()
    return result


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("kind", "unit"), [("u2", 257), (">u2", 4095 / 255), ("f4", 1 / 255), ("f8", 1)])
def test_one_scene_in_any_units_gives_one_picture(kind, unit, told):
    clean = PHOTO[:64, :64]
    image = noisy(clean, 12).clip(0, 255).round()
    usual = restored(image.astype(np.uint8), None, Noise(sigma=12) if told else None).image
    other = restored((image * unit).astype(kind), None, Noise(sigma=12 * unit) if told else None).image
    assert rms(usual, clean) < 8.5
    assert rms(other / unit, usual) < 1


@pytest.mark.parametrize("noise", [Noise(sigma=5), None])
def test_a_high_narrow_ramp_loses_no_precision(noise):
    ramp = np.tile(np.linspace(60000, 60200, 96), (64, 1))
    found = restored(noisy(ramp, 5).round().astype(np.uint16), None, noise).image
    assert rms(found, ramp) < 1.5
    assert abs(np.mean(found - ramp)) < 0.3


@pytest.mark.parametrize("shift", [-1000, -128, 2000, 1e9])
def test_offsets_and_negative_values_stay(shift):
    assert rms(restored(noisy(SMALL, 20) + shift, text_index(), Noise(sigma=20)).image - shift, SMALL) < 11


@pytest.mark.parametrize("noise", [Noise(sigma=30), None])
def test_clipped_paper_comes_out_white(noise):
    image = noisy(PAGE, 30).clip(0, 255).round().astype(np.uint8)
    found, paper = restored(image, text_index(), noise).image, ndimage.minimum_filter(PAGE, 3) == 255
    assert image[paper].mean() < 245
    assert found[paper].mean() == pytest.approx(255, abs=2.5)
    assert rms(found, PAGE) < 0.65 * rms(image, PAGE)


def test_nan_and_infinity_are_missing_pixels():
    image, mask = noisy(SMALL, 10).astype(np.float32), holes(SMALL.shape, 0.1)
    masked = restored(image, text_index(), Noise(sigma=10), mask).image
    image[mask] = np.resize([np.nan, np.inf, -np.inf], mask.sum())
    assert np.array_equal(restored(image, text_index(), Noise(sigma=10)).image, masked)
    assert rms(masked[mask], SMALL[mask]) < 0.4 * SMALL.std()


@pytest.mark.parametrize("noise", [None, Noise(sigma=10), Noise("poisson"), Noise("none")])
@pytest.mark.parametrize("value", [np.uint8(0), np.uint8(255), np.uint16(60001), np.float64(7), np.True_])
def test_a_constant_image_comes_back(value, noise):
    assert (restored(np.full((20, 30), value), text_index(), noise).image == value).all()


@pytest.mark.parametrize(
    "noise", [None, Noise("none"), Noise(sigma=0), Noise(sigma=1e-200), Noise(sigma=1e-3)]
)
def test_an_image_without_noise_comes_back(noise):
    assert np.array_equal(restored(PAGE, text_index(), noise).image, PAGE)


@pytest.mark.parametrize("sigma", [0.1, 0.5, 2])
@pytest.mark.parametrize("clean", [SMALL, PHOTO[:64, :64]], ids=["page", "photo"])
def test_faint_noise_is_not_made_worse(clean, sigma):
    image = noisy(clean, sigma)
    found = restored(image, text_index(), Noise(sigma=sigma)).image
    assert rms(found, clean) < (0.9 if clean is SMALL else 1.02) * rms(image, clean)


def test_overwhelming_noise_leaves_a_plain_picture_of_the_right_brightness():
    image = noisy(np.full((192, 192), 200), 1000)
    found = restored(image, None, Noise(sigma=1000, peak=255)).image
    assert rms(found, 200) < 100
    assert found.mean() == pytest.approx(200, abs=30)


def test_a_hot_pixel_spoils_nothing_far_from_it():
    image = noisy(PAGE, 20)
    image[5, 5] = 1e30
    assert rms(restored(image, text_index(), Noise(sigma=20)).image[32:], PAGE[32:]) < 11


def test_fractions_are_not_photon_counts():
    with pytest.raises(SnisError, match="not photon counts"):
        restore(PHOTO / 255, text_index(), Noise("poisson"))


@pytest.mark.parametrize(
    "shape",
    [(7, 7), (8, 8), (9, 9), (7, 40), (15, 15), (16, 17), (1, 90), (90, 1), (2, 50), (7, 9, 3), (1, 60, 3)],
)
def test_small_and_thin_images_are_denoised(shape):
    clean = 100 + np.indices(shape).sum(axis=0) / 2
    image = noisy(clean, 15)
    assert rms(restored(image, None, Noise(sigma=15, peak=255)).image, clean) < 0.7 * rms(image, clean)


@pytest.mark.parametrize("noise", [None, Noise("poisson")])
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 2), (3, 3), (1, 40), (8, 8), (1, 1, 3), (9, 9, 1), (16, 16), (4, 90)]
)
def test_tiny_images_need_no_flags(shape, noise):
    image = np.random.default_rng(0).poisson(100, shape).astype(np.uint8)
    found = restored(image, None, noise).image
    assert found.mean() == pytest.approx(image.mean(), abs=3)
    # Less than one cell cannot show its noise; from some dozens of values on, a given noise must go.
    shown = image.size >= (40 if noise else 256)
    assert rms(found, 100) < (0.8 if shown else 1.2) * rms(image, 100)


@pytest.mark.parametrize("noise", [Noise("none"), Noise(sigma=3)])
def test_a_large_hole_is_filled_from_its_edge(noise):
    clean = 40.0 + np.indices((90, 90)).sum(axis=0)
    mask = np.pad(np.ones((60, 60), bool), 15)
    result = restored(np.where(mask, 0, noisy(clean, noise.sigma or 0)), None, noise, mask)
    assert rms(result.image[mask], clean[mask]) < 0.5 * clean[mask].std()
    assert result.uncertainty[45, 45] > 2 * result.uncertainty[15, 45] > 0


def test_one_known_row_is_enough():
    mask = np.ones((40, 40), bool)
    mask[0] = False
    image = np.where(mask, 0, 100 + np.arange(40) / 4)
    found = restored(image, None, Noise("none", peak=255), mask).image
    assert np.allclose(found[:3], image[0], atol=2) and np.allclose(found, 105, atol=15)


def test_unusable_masks_are_refused():
    with pytest.raises(SnisError, match="every pixel is missing"):
        restore(SMALL, text_index(), mask=np.ones_like(SMALL))
    with pytest.raises(SnisError, match=r"\(5, 6\).*\(64, 64\)"):
        restore(SMALL, text_index(), mask=np.zeros((5, 6)))


@pytest.mark.parametrize("noise", [Noise("none"), None])
@pytest.mark.parametrize("clean", [SMALL, COLOUR], ids=["page", "colour"])
def test_known_pixels_of_a_noiseless_image_are_unchanged(clean, noise):
    mask, image = holes(clean.shape[:2], 0.4), clean.copy()
    image[mask] = 0
    result = restored(image, text_index() if clean is SMALL else None, noise, mask)
    assert np.array_equal(result.image[~mask], clean[~mask])
    assert not result.uncertainty[~mask].any()
    assert rms(result.image[mask], clean[mask]) < 0.5 * clean.std()


@pytest.mark.parametrize("missing", [0, 0.02, 0.3])
@pytest.mark.parametrize(
    "noise",
    [Noise(sigma=25), Noise(gain=8), Noise(gain=50), Noise(sigma=15, gain=4)],
    ids=["gaussian", "poisson", "few photons", "both"],
)
def test_every_noise_works_with_and_without_a_mask(noise, missing):
    image, mask = noise.simulate(SMALL, np.random.default_rng(0)), holes(SMALL.shape, missing)
    found = restored(np.where(mask, -999, image), text_index(), noise, mask).image
    assert rms(found, SMALL) < 0.8 * min(rms(image, SMALL), SMALL.std())


def test_colour_gains_from_its_channels_with_a_grey_index():
    image, noise = noisy(COLOUR, 20), Noise(sigma=20, peak=255)
    apart = np.dstack([restored(image[..., channel], None, noise).image for channel in range(3)])
    assert rms(restored(image, None, noise).image, COLOUR) < 0.9 * rms(apart, COLOUR) < 10


def test_a_grey_image_takes_a_colour_index():
    index, clean = build_index([COLOUR], IndexSettings((6,), clusters=10)), PHOTO[64:, 64:]
    assert rms(restored(noisy(clean, 20), index, Noise(sigma=20)).image, clean) < 13


def test_grey_saved_as_rgb_is_restored_as_grey():
    image = noisy(SMALL, 20)
    grey, colour = (restored(each, text_index()) for each in (image, np.dstack([image] * 3)))
    assert np.array_equal(colour.image, np.dstack([grey.image] * 3))
    assert rms(grey.image, SMALL) < 11


def test_a_text_index_on_a_photograph_warns_and_does_no_harm():
    image = noisy(PHOTO, 25)
    unfit, fit = (restored(image, index, Noise(sigma=25)) for index in (text_index(), None))
    assert any("do not fit" in warning for warning in unfit.warnings)
    assert not fit.warnings
    assert rms(unfit.image, PHOTO) < 1.1 * rms(fit.image, PHOTO) < 15


@pytest.mark.parametrize(
    "noise", [Noise(sigma=25, peak=255), Noise(sigma=25), None], ids=["all", "sigma", "none"]
)
def test_a_text_index_on_blank_noise_warns_and_draws_no_letters(noise):
    result = restored(noisy(np.full((96, 96), 128), 25).clip(0, 255).astype(np.uint8), text_index(), noise)
    assert rms(result.image, 128) < 4
    assert np.abs(result.image - 128).max() < 25
    assert any("do not fit" in warning for warning in result.warnings)


def test_a_text_index_does_not_fill_a_photograph_with_letters():
    mask = holes(PHOTO.shape, 0.6)
    unfit, fit = (restored(PHOTO * ~mask, index, Noise("none"), mask) for index in (text_index(), None))
    assert rms(unfit.image, PHOTO) < 1.2 * rms(fit.image, PHOTO)
    assert any("do not fit" in warning for warning in unfit.warnings)


@pytest.mark.parametrize("sigma", [5, 25, 60])
def test_matching_examples_draw_no_warning(sigma):
    result = restored(noisy(PAGE, sigma), text_index(), Noise(sigma=sigma))
    assert not result.warnings
    assert rms(result.image, PAGE) < 0.7 * sigma
