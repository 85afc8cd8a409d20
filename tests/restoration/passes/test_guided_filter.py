"""The local linear models between channels, on pictures that follow them exactly."""

import numpy as np
from pictures import noisy, rms
from scipy import ndimage

from snis_cli.damage.spectrum import Spectrum
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.passes.guided_filter import colour_detail, without_blotches


def under_noise(planes, sigma):
    planes = np.array(planes, np.float32)[:, None]
    return Gaussianised(planes, [sigma] * len(planes), [Spectrum()] * len(planes), None, None)


def test_colour_that_is_linear_in_the_brightness_is_predicted_from_it():
    brightness = ndimage.gaussian_filter(noisy(np.zeros((61, 67)), 1), 1)
    colours = np.array([0.3 * brightness + 0.1, -0.2 * brightness])
    image = under_noise([brightness, *noisy(colours, 0.02)], 0.02)
    rest = colours - colour_detail(image.planes[0], image)[:, 0]
    assert rms(np.diff(rest)) < 0.1 * rms(np.diff(colours))


def test_faint_blotches_go_and_an_edge_stays():
    step = np.where(np.arange(67) < 30, 0.2, 0.7) * np.ones((61, 1))
    blotches = ndimage.gaussian_filter(noisy(np.zeros((3, 61, 67)), 0.04), (0, 2, 2))
    clean = np.array([step, step / 5, 0 * step])
    image = under_noise(clean + blotches, 0.15)
    assert rms(without_blotches(image.planes, image, 0.1)[:, 0], clean) < 0.6 * rms(blotches)
