"""The whole image decides, wherever its picture lies and however it is cut into blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import PHOTO, noisy, rms
from scipy import ndimage

from snis_cli import Noise, RestoreSettings, restore
from snis_cli.restoration import blocks
from snis_cli.restoration.planning.survey import sample_of, survey_of

FAST = RestoreSettings(effort="fast")


def few(count):
    return settings(max_examples=count, deadline=None, derandomize=True)


@few(8)
@given(st.integers(0, 99), st.sampled_from(["u1", "i4", "f4"]), st.booleans())
def test_the_survey_is_that_of_brute_force(seed, dtype, masked):
    rng = np.random.default_rng(seed)
    image = rng.integers(0, 200, (21, 790, 3)).astype(dtype)
    mask = rng.random(image.shape[:2]) < 0.5 * masked
    survey = survey_of(image, mask, None)
    assert survey.complete != masked
    for row, column in np.ndindex(survey.varied.shape):
        area = np.s_[16 * row : 16 * row + 16, 16 * column : 16 * column + 16]
        seen = image[area][~mask[area]]
        found = [each[:, row, column] for each in (survey.lows, survey.highs, survey.means)]
        np.testing.assert_allclose(found, [seen.min(axis=0), seen.max(axis=0), seen.mean(axis=0)], rtol=1e-5)


@few(15)
@given(
    st.tuples(st.integers(0, 39), st.integers(0, 2999)),
    st.sampled_from(["bright", "dark", "tint", "channel"]),
)
def test_one_pixel_anywhere_is_in_the_sample(place, kind):
    image = np.random.default_rng(0).integers(50, 150, (40, 3000, 1)).repeat(3, axis=2).astype(np.uint8)
    image[..., 2] *= kind != "channel"
    image[place] = pixel = {
        "bright": (250,) * 3,
        "dark": (3,) * 3,
        "tint": (90, 91, 90),
        "channel": (90, 90, 9),
    }[kind]
    sample = sample_of(image, None, survey_of(image, None, None))
    assert sample.values.shape[-1] <= 1024
    assert (pixel == sample.values[:, 0].T).all(axis=2).any()


@few(6)
@given(st.integers(0, 100), st.integers(0, 2400), st.sampled_from([0, 255, -9999, np.nan]))
def test_a_small_picture_on_a_large_canvas_is_restored_as_it_is_alone(top, left, empty):
    clean = PHOTO[:96, :96]
    canvas, area = np.full((196, 2496), empty, np.float32), np.s_[top : top + 96, left : left + 96]
    canvas[area] = noisy(clean, 15)
    placed, alone = (restore(each, settings=FAST, jobs=1).image for each in (canvas, canvas[area]))
    assert abs(20 * np.log10(rms(placed[area], clean) / rms(alone, clean))) < 0.2


@few(4)
@given(st.sampled_from([48, 64, 112]), st.sampled_from([Noise(sigma=20), Noise(looks=4)]))
def test_the_size_of_the_blocks_leaves_no_seam(side, noise):
    clean = ndimage.gaussian_filter(np.hstack([PHOTO[:48], PHOTO[48:96]]) * 1.0, 2)
    image = noise.simulate(clean, np.random.default_rng(0))
    whole = restore(image, None, noise, jobs=1).image
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK", side)
        cut = restore(image, None, noise, jobs=1).image
    assert not np.array_equal(cut, whole)
    assert rms(cut, clean) < 1.03 * rms(whole, clean)
    seams = np.s_[:, side - 1 :: side]
    assert rms(np.diff(cut - clean)[seams]) < 1.3 * rms(np.diff(whole - clean)[seams])


@pytest.mark.parametrize("hole", [np.s_[720:816], np.s_[700:1620]])
def test_a_hole_across_blocks_is_filled_from_both_its_sides(hole):
    image, mask = (
        noisy(np.where(np.arange(1700) < 768, 40.0, 200.0) * np.ones((32, 1)), 3),
        np.zeros((32, 1700), bool),
    )
    mask[:, hole] = True
    profile = restore(image, None, Noise(sigma=3), mask=mask, settings=FAST, jobs=1).image.mean(axis=0)
    assert np.abs(np.diff(profile)).max() < 8
    assert np.diff(profile[hole]).min() > -1


def test_very_few_photons_leave_no_seam():
    counts = np.random.default_rng(0).poisson(0.02, (300, 1100)).astype(np.uint16)
    result = restore(counts, None, Noise("poisson"), jobs=1).image
    steps = np.abs(np.diff(result)).mean(axis=0)
    assert steps[767] < min(4 * np.median(steps), 0.01 * counts.mean())
    assert result.mean() == pytest.approx(counts.mean(), rel=0.02)
