"""The 95% interval against the true errors, on pictures that its constants were not fitted to."""

import numpy as np
import pytest
from pictures import noisy, rms
from skimage import data

from snis_cli import Noise, RestoreSettings, restore
from snis_cli.damage.operator import Operator

COLOUR = data.coffee()[180:252, 380:452] * 1.0
GREY = data.camera()[100:196, 200:296] * 1.0


def restored(clean, sigma, blur=0, factor=1):
    image = noisy(Operator(blur, None, factor).simulate(clean), sigma)
    settings = RestoreSettings(blur=blur or None, upscale=factor)
    return restore(image, None, Noise(sigma=sigma, peak=255), settings=settings, jobs=1)


@pytest.mark.parametrize(
    ("clean", "damage"),
    [(COLOUR, (2,)), (COLOUR, (10, 2.5)), (COLOUR, (2, 0, 3)), (GREY, (2, 0, 2)), (GREY, (2, 0, 4))],
    ids=["faint noise", "blur", "colour x3", "x2", "x4"],
)
def test_the_interval_covers_the_errors_and_is_not_idly_wide(clean, damage):
    result = restored(clean, *damage)
    assert 0.91 <= np.mean(np.abs(result.image - clean) <= 1.96 * result.uncertainty) <= 0.99
    assert rms(result.uncertainty) < 2.5 * rms(result.image, clean)


def test_an_upscaled_picture_is_least_certain_where_it_errs():
    result = restored(GREY, 2, 0, 3)
    errors = np.abs(result.image - GREY)
    assert result.uncertainty[errors > 15].mean() > 3 * np.median(result.uncertainty[errors < 2])


def test_the_interval_covers_a_faint_texture_that_a_blur_erased():
    gravel = 100 + 0.4 * data.gravel()[:288:3, :288:3]
    result = restored(gravel, 2, 2.5)
    assert 0.88 <= np.mean(np.abs(result.image - gravel) <= 1.96 * result.uncertainty) <= 0.99
