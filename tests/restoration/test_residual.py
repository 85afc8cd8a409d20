"""The measures of what was removed, against closed forms. The result is handed in, not restored."""

import numpy as np
import pytest
from pictures import PHOTO, noisy
from scipy import ndimage

from snis_cli import Noise, RestoreSettings, restore
from snis_cli.index.store import builtin_index
from snis_cli.restoration.pipeline import RestoredBlock, prepare
from snis_cli.restoration.residual import residual_of

GREY = PHOTO * 0.6 + 40
WHITE = Noise(sigma=10, peak=255)


def residual(observed, result, noise=WHITE, mask=None, area=np.s_[0:128, 0:128], **given):
    settings = RestoreSettings(**given)
    prepared = prepare(observed, builtin_index(), noise, mask=mask, settings=settings)
    block = RestoredBlock(area, result[area], np.ones_like(result[area]), None)
    return residual_of(block, 0, (observed, mask), prepared, settings)


@pytest.mark.parametrize("clean", [GREY, np.dstack([GREY] * 3) * (1, 0.8, 0.6)])
@pytest.mark.parametrize(
    "flags",
    [
        {"sigma": 10},
        {"gain": 2, "offset": 0, "sigma": 3},
        {"sigma": 10, "correlation_x": (0.4,), "correlation_colour": 0.5},
        {"sigma": 10, "field": ((0.5, 2), (1, 1)), "curve": ((0, 255), (0.5, 1.5))},
    ],
)
def test_the_truth_leaves_just_the_noise(clean, flags):
    noise = Noise(**flags, peak=255, black=0)
    measures = residual(noise.simulate(clean, np.random.default_rng(0)), clean, noise).measures
    assert measures["removed"] == pytest.approx(1, abs=0.02)
    assert abs(measures["structure"]) < 0.02
    assert measures["unexplained"] < 0.006
    assert measures["saturated"] == 0


def test_noise_that_was_cut_off_is_no_structure():
    page = np.where(PHOTO > 100, 250.0, 4.0)
    measures = residual(noisy(page, 10).round().clip(0, 255).astype(np.uint8), page).measures
    assert measures["removed"] == pytest.approx(1, abs=0.02)
    assert abs(measures["structure"]) < 0.02


def test_an_invented_mark_is_counted_and_found():
    result = GREY.copy()
    result[80:96, 24:40] += 20
    observed = noisy(GREY, 10)
    found = residual(observed, result)
    assert found.measures["unexplained"] == pytest.approx(16**2 / 128**2, abs=0.003)
    assert found.measures["mean_shift"] == pytest.approx((result - observed).mean(), rel=1e-3)
    assert 80 <= found.worst[2] < 96 and 24 <= found.worst[3] < 40
    halves = (residual(observed, result, area=np.s_[top : top + 64, 0:128]) for top in (0, 64))
    whole = next(halves) + next(halves)
    assert whole.measures == pytest.approx(found.measures, abs=0.003)
    assert whole.worst[1:] == found.worst[1:]


def test_lost_detail_is_structure():
    observed = noisy(GREY, 3)
    result = ndimage.gaussian_filter(GREY, 2)
    removed = observed - result
    correlation = (np.sum(removed[1:] * removed[:-1]) + np.sum(removed[:, 1:] * removed[:, :-1])) / 2
    structure = residual(observed, result).measures["structure"]
    assert structure == pytest.approx(correlation / np.sum(removed**2), rel=1e-3)


def test_a_blur_is_put_back_before_comparing():
    observed = noisy(ndimage.gaussian_filter(GREY, 1.5), 10)
    assert residual(observed, GREY, blur=1.5).measures["removed"] == pytest.approx(1, abs=0.02)


def test_sharpening_is_the_inverse_of_the_blur_at_the_frequency_that_rings():
    waves = 100 + 30 * np.cos(2 * np.pi * (np.arange(128) + 0.5) / 8) * np.ones((128, 1))
    passed = np.exp(-0.5 * (2 * np.pi / 8 * 2) ** 2)
    measures = residual(noisy(waves, 10), waves, blur=2).measures
    assert measures["sharpening"] == pytest.approx(1 / passed, rel=0.01)


def test_saturated_pixels_are_counted_and_missing_ones_are_not():
    observed, mask = (4 * noisy(GREY, 10)).round().astype(np.uint16), np.zeros((128, 128), bool)
    observed[:8], observed[64:], mask[64:] = 4095, 60000, True
    measures = residual(observed, 4 * GREY, Noise(sigma=40, peak=4095), mask).measures
    assert measures["saturated"] == 8 / 64
    assert measures["removed"] == pytest.approx(1, abs=0.03)


def test_no_data_is_not_blurred_into_the_picture():
    observed = noisy(ndimage.gaussian_filter(GREY[:64, :64], 1), 10)
    observed[:20] = -9999
    settings = RestoreSettings(nodata=-9999, blur=1, effort="fast")
    measures = restore(observed, noise=WHITE, settings=settings, jobs=1).measures
    assert 0.8 < measures["removed"] < 1.05 and abs(measures["mean_shift"]) < 0.5


def test_python_has_them_and_none_where_there_is_no_noise():
    assert 0.7 < restore(noisy(GREY[:48, :48], 10), noise=WHITE, jobs=1).measures["removed"] < 1
    untouched = restore(GREY[:48, :48], noise=Noise("none"), jobs=1).measures
    assert (untouched["removed"], untouched["mean_shift"]) == (None, 0)
