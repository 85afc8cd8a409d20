"""Blur, upscaling and training pairs, from arrays to arrays."""

from functools import cache

import numpy as np
import pytest
from pictures import COLOUR, PAGE, PHOTO, holes, noisy, rms, text_index
from scipy import ndimage
from skimage import data

from snis_cli import IndexSettings, Noise, RestoreSettings, SettingsError, build_index, open_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.restoration import blocks

NOISE = Noise(sigma=4, peak=255)
SMEAR = np.zeros((13, 13))
SMEAR[np.arange(6, 13), np.arange(6, 13) // 2] = 1 / 7


def softened(picture, blur, factor=1):
    soft = ndimage.gaussian_filter(picture * 1.0, blur, axes=(0, 1))
    return soft.reshape(len(soft) // factor, factor, -1, factor, *soft.shape[2:]).mean(axis=(1, 3))


def restored(image, index=None, noise=NOISE, *, mask=None, psf=None, jobs=1, **settings):
    return restore(image, index, noise, mask=mask, psf=psf, settings=RestoreSettings(**settings), jobs=jobs)


def kinds(result):
    return [step["kind"] for step in result.plan["passes"]]


@pytest.mark.parametrize(("blur", "factor"), [(1.3, 1), (0.6, 2)])
def test_examples_sharpen_a_page_far_better_than_photographs_do(blur, factor):
    image = noisy(softened(PAGE, blur, factor), 4)
    indexes = text_index(), open_index("builtin:photographs")
    own, others = (restored(image, index, blur=blur, upscale=factor) for index in indexes)
    assert (kinds(own), kinds(others)) == (["translate"], ["deconvolve"])
    assert (
        1.8 * rms(own.image, PAGE)
        < rms(others.image, PAGE)
        < rms(np.kron(image, np.ones((factor,) * 2)), PAGE)
    )
    errors = np.abs(own.image - PAGE)
    assert np.mean(errors <= 1.96 * own.uncertainty) > 0.88 and rms(own.uncertainty) < 3 * rms(errors)
    assert own.uncertainty[errors > 40].mean() > 1.5 * own.uncertainty.mean()


def test_letters_that_the_examples_lack_are_less_certain():
    usual, mirrored = (
        restored(noisy(softened(x, 1.3), 4), text_index(), blur=1.3) for x in (PAGE, PAGE[::-1])
    )
    assert rms(mirrored.uncertainty) > 1.3 * rms(usual.uncertainty)


def test_a_wide_lopsided_kernel_is_undone_up_to_a_border_that_the_scene_crosses():
    inner = np.s_[16:-16, 16:-16]
    image, truth = noisy(ndimage.convolve(PHOTO * 1.0, SMEAR)[inner], 2), PHOTO[inner]
    result = restored(image, noise=Noise(sigma=2, peak=255), psf=SMEAR).image
    assert rms(result, truth) < 0.4 * rms(image, truth)
    assert rms(result[:4], truth[:4]) < 0.7 * rms(image[:4], truth[:4])


@pytest.mark.parametrize(("factor", "sigma"), [(2, 0.5), (3, 4), (4, 0.5)])
def test_a_photograph_is_enlarged_better_than_by_a_cubic_spline(factor, sigma):
    truth = data.astronaut()[60:156, 170:266]
    image = noisy(softened(truth, 0, factor), sigma)
    spline = ndimage.zoom(image, (factor, factor, 1), mode="reflect", grid_mode=True)
    result = restored(image, noise=Noise(sigma=sigma, peak=255), upscale=factor)
    assert rms(result.image, truth) < 0.95 * rms(spline, truth)


def test_a_smooth_scene_gets_no_ripples_from_its_noise():
    truth = 60 + 120 * np.exp(-(np.hypot(*np.ogrid[-48:48, -48:48]) ** 2) / 2000)
    image, noise = noisy(softened(truth, 1.5), 10), Noise(sigma=10, peak=255)
    sharpened, denoised = (restored(image, noise=noise, blur=blur).image for blur in (1.5, None))
    assert rms(sharpened, truth) < 1.3 * rms(denoised, truth)


def test_blocks_and_jobs_leave_no_seams(monkeypatch):
    image = noisy(softened(PAGE, 0.6, 2), 4)
    whole = restored(image, text_index(), blur=0.6, upscale=2).image
    monkeypatch.setattr(blocks, "BLOCK", 48)
    alone, shared = (restored(image, text_index(), blur=0.6, upscale=2, jobs=jobs).image for jobs in (1, 2))
    np.testing.assert_array_equal(alone, shared)
    assert rms(alone, whole) < 0.1


@pytest.mark.parametrize("blur", [0.9, 2.0])
def test_the_blur_is_found_with_no_flags(blur):
    result = restored(noisy(softened(PAGE, blur), 4), text_index(), None, blur="auto")
    assert result.plan["blur"] == pytest.approx(blur, rel=0.15)


def test_a_sharp_page_is_only_denoised():
    auto, plain = (restored(noisy(PAGE, 4), text_index(), blur=blur) for blur in ("auto", None))
    assert auto.plan["blur"] == 0
    np.testing.assert_array_equal(auto.image, plain.image)


def test_a_photograph_gets_no_letters_from_an_index_of_text():
    image = noisy(softened(PHOTO[:64, :64], 1.3), 4)
    unfit, builtin = (restored(image, index, blur=1.3) for index in (text_index(), None))
    assert "do not fit" in unfit.warnings[0]
    np.testing.assert_array_equal(unfit.image, builtin.image)


def test_photons_and_missing_pixels_combine_with_a_blur():
    noise, mask = Noise("poisson", peak=2550), holes(PAGE.shape, 0.3)
    image = noise.simulate(softened(PAGE, 1.3), np.random.default_rng(0))
    result = restored(np.where(mask, 0, image), text_index(), noise, mask=mask, blur=1.3)
    assert rms(result.image / 10, PAGE) < 0.5 * rms(image / 10, PAGE)


def test_colour_is_sharpened_with_the_brightness():
    ink = 255 - (255.0 - PAGE[..., None]) * [1.2, 1.1, 0.7]
    image = noisy(softened(ink, 1.3), 4)
    result = restored(image, text_index(), blur=1.3).image
    assert rms(np.diff(result), np.diff(ink)) < 0.6 * rms(np.diff(softened(ink, 1.3)), np.diff(ink))
    small = noisy(softened(COLOUR, 0, 2), 4)
    assert rms(restored(small, upscale=2).image, COLOUR) < 0.85 * rms(small.repeat(2, 0).repeat(2, 1), COLOUR)


def test_no_strength_keeps_the_noise_and_still_sharpens():
    image = noisy(softened(PAGE, 1.3), 4)
    full, none = (restored(image, text_index(), blur=1.3, strength=strength).image for strength in (1, 0))
    assert rms(none, full) == pytest.approx(4, rel=0.3)


def stained(page, seed):
    blotches = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=page.shape), 8)
    return (page * (0.75 + 3 * blotches).clip(0.4, 1)).astype(np.uint8)


@cache
def stain_index():
    pages = [text_page(seed, (96, 96)) for seed in range(6)]
    twins = [stained(page, seed) for seed, page in enumerate(pages)]
    return build_index(pages, IndexSettings(patch_sizes=(8,), clusters=20), damaged=twins, jobs=1)


@pytest.mark.parametrize("sigma", [0, 15])
def test_twins_teach_a_damage_and_noise_beyond_theirs_is_found(sigma):
    image = noisy(stained(PAGE, 99), sigma)
    result = restored(image, stain_index(), None)
    assert rms(result.image, PAGE) < 0.2 * rms(image, PAGE)
    assert (result.noise.sigma or 0) == pytest.approx(sigma, rel=0.3)


def test_a_page_unlike_the_twins_is_not_called_noisy():
    result = restored(PAGE, stain_index(), None)
    assert result.noise.kind == "none"
    assert rms(result.image, PAGE) < 10


@pytest.mark.parametrize("defect", ["padding", "nodata", "specks"])
def test_sharp_defects_do_not_hide_the_blur(defect):
    plain = noisy(softened(PHOTO, 1.5), 4).clip(1, 254)
    hit = np.random.default_rng(1).random(plain.shape) < 0.004
    image, told = {
        "padding": (np.pad(plain, 20), {}),
        "nodata": (np.where(hit, -1, plain), {"nodata": -1}),
        "specks": (np.where(hit, 255, plain), {"despeckle": True}),
    }[defect]
    found = restored(image, blur="auto", effort="fast", **told).plan["blur"]
    assert found == pytest.approx(1.5, rel=0.3)


def test_the_dots_of_a_page_to_be_enlarged_are_not_called_specks():
    page = noisy(softened(PAGE, 0), 2)
    page[3::9, 4::9] = 0
    hinted = [
        any("--despeckle" in line for line in restored(page, upscale=factor, effort="fast").warnings)
        for factor in (1, 2)
    ]
    assert hinted == [True, False]


def test_a_constant_image_has_no_blur():
    result = restored(np.full((32, 32), 90.0), None, None, blur="auto")
    assert result.plan["blur"] == 0 and "--blur" in result.warnings[0]


def test_the_papers_methods_refuse():
    for index, given in (
        (None, {"blur": 1}),
        (None, {"upscale": 2}),
        (None, {"psf": SMEAR}),
        (stain_index(), {}),
    ):
        with pytest.raises(SettingsError, match="--method paper undoes"):
            restored(PAGE, index, method="paper", **given)
