"""Outliers do no harm around them, and a result that the noise cannot explain draws a warning."""

import numpy as np
import pytest
from pictures import PHOTO, noisy, rms

from snis_cli import Noise, restore
from snis_cli.restoration.gaussianise import lift_spikes

NOISE = Noise(sigma=4, peak=255)


def test_spikes_are_found_at_borders_but_lines_are_not():
    plane = noisy(np.zeros((600, 20)), 1).astype(np.float32)
    plane[100:140, 10] += 80
    places = np.ravel_multi_index(([0, 255, 256, 400, 599], [0, 5, 15, 19, 7]), plane.shape)
    plane.flat[places] += [50, -60, 70, 80, 90]
    lifted, spikes = lift_spikes(plane[None, None], [1])
    np.testing.assert_array_equal(np.flatnonzero(lifted != plane), places)
    np.testing.assert_allclose(spikes.heights, [50, -60, 70, 80, 90], atol=4)
    np.testing.assert_allclose(spikes.put_back(lifted)[0, 0], plane, atol=1e-4)


@pytest.mark.parametrize("height", [5e3, 1e9])
def test_a_hot_pixel_stays_and_leaves_no_ring(height):
    observed = noisy(PHOTO, 4)
    hot = np.zeros(PHOTO.shape, bool)
    hot[20::30, 20::30] = True
    plain, spiked = (restore(observed + extra * hot, None, NOISE).image for extra in (0, height))
    np.testing.assert_allclose(spiked[hot], PHOTO[hot] + height, atol=40)
    assert rms(spiked[~hot], plain[~hot]) < 0.5


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (Noise(gain=0.1, offset=150, peak=255, black=0), "more was removed"),
        (Noise(sigma=1e5, peak=255), "less noise"),
    ],
)
def test_flags_that_contradict_the_image_draw_a_warning(noise, words):
    assert any(words in warning for warning in restore(noisy(PHOTO, 4), None, noise).warnings)


def test_the_true_flags_draw_none():
    assert restore(noisy(PHOTO, 4), None, NOISE).warnings == ()
