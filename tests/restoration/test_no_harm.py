"""With no flags a picture gains, or is left alone with a word. The estimator saw none of these."""

import io

import numpy as np
import pytest
from pictures import noisy, rms
from PIL import Image
from scipy import ndimage
from skimage import data

from snis_cli import Noise, RestoreSettings, SettingsError, restore

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TEXTURES = {
    "gravel": data.gravel()[:160, :160],
    "grass": data.grass()[:160, :160],
    "brick": data.brick()[:160, :160],
    "fur": data.cat()[:160, 150:310],
}
GREY = data.camera()[60:220, 160:320] * 0.7 + 35
COLOUR = data.astronaut()[20:180, 150:310] * 0.8 + 25


def as_bytes(image):
    return image.clip(0, 255).round().astype(np.uint8)


def compressed(image, quality):
    Image.fromarray(as_bytes(image)).save(file := io.BytesIO(), "jpeg", quality=quality)
    return np.array(Image.open(file))


def gain(image, clean, noise=None):
    return 20 * np.log10(rms(image, clean) / rms(restore(image, None, noise, jobs=1).image, clean))


def shaped(shape, sigma, filter_):
    grain = filter_(noisy(np.zeros(shape), 1))
    return grain * (sigma / grain.std())


@pytest.mark.parametrize("quality", [None, 85])
@pytest.mark.parametrize("name", TEXTURES)
def test_faint_noise_on_a_texture(name, quality):
    image = as_bytes(noisy(TEXTURES[name], 4))
    assert gain(compressed(image, quality) if quality else image, TEXTURES[name]) > -0.3


@pytest.mark.parametrize("angle", [0, 35, 90])
def test_streaks_in_any_direction(angle):
    def streaked(white):
        rows = np.diff(ndimage.gaussian_filter(white, (0.5, 2.5)), axis=0)
        return ndimage.rotate(rows, angle, reshape=False)[40:200, 40:200]

    assert gain(as_bytes(GREY + shaped((240, 240), 10, streaked)), GREY) > 4


def test_a_picture_that_was_enlarged_after_its_noise():
    small = COLOUR[::2, ::2]
    image, clean = (each.repeat(2, 0).repeat(2, 1) for each in (as_bytes(noisy(small, 15)), small))
    assert gain(image, clean) > 4


def test_colourless_grain():
    grain = shaped(COLOUR.shape[:2], 10, lambda white: ndimage.gaussian_filter(white, 0.8))
    assert gain(as_bytes(COLOUR + grain[..., None]), COLOUR) > 1.5


@pytest.mark.parametrize(("sigma", "quality", "least"), [(0, 25, 0.4), (12, 75, 2)])
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_jpeg_with_and_without_grain(clean, sigma, quality, least):
    assert gain(compressed(noisy(clean, sigma), quality), clean) > least


def test_two_halves_with_different_noise():
    clean = data.camera()[60:316, 160:416] * 1.0
    image = noisy(clean, np.where(np.arange(256) < 128, 6, 24))
    apart = np.hstack([restore(half, jobs=1).image for half in np.hsplit(image, 2)])
    assert 20 * np.log10(rms(restore(image, jobs=1).image, clean) / rms(apart, clean)) < 0.6


def test_the_uncertainty_follows_the_noise_and_not_its_inflation():
    image = Noise(sigma=12, correlation_x=(0.4,), correlation_y=(0.4,)).simulate(
        GREY, np.random.default_rng(0)
    )
    plain, inflated, stronger = (
        restore(image, None, Noise(sigma=sigma, correlation_x=(0.4,), correlation_y=(0.4,), inflation=rows))
        for sigma, rows in ((12, None), (12, [(1.5, 0)]), (18, None))
    )
    np.testing.assert_allclose(inflated.image, stronger.image, atol=0.05)
    assert rms(inflated.uncertainty) == pytest.approx(rms(plain.uncertainty), rel=0.07)
    assert rms(stronger.uncertainty) > 1.1 * rms(plain.uncertainty)


@pytest.mark.parametrize("rows", [[], [[1]], [[0, 0]], [[1, 1]], [[1, 0, -1]], [[1, np.nan]], [[1, 0]] * 3])
def test_a_malformed_inflation_names_its_flag(rows):
    with pytest.raises(SettingsError, match="--inflation"):
        Noise(sigma=1, inflation=rows)


def test_a_halftone_is_left_alone_with_the_reason_and_a_flag_that_acts():
    rows, columns = np.indices(GREY.shape) * (2 * np.pi / 6)
    dots = np.where(0.5 + np.cos(rows) * np.cos(columns) / 2 < GREY / 255, 255, 0).astype(np.uint8)
    result = restore(dots, jobs=1)
    assert np.array_equal(result.image, dots) and not result.changed
    reason, _, sigma = result.warnings[-1].partition("--sigma ")
    assert reason.startswith("unchanged: ")
    assert restore(dots, None, Noise(sigma=float(sigma)), jobs=1).changed


@pytest.mark.parametrize(("noise", "strength"), [(Noise("none"), 1), (Noise(sigma=1e-4), 1), (None, 0)])
def test_flags_that_remove_nothing_say_so(noise, strength):
    result = restore(
        as_bytes(noisy(GREY, 10)), None, noise, settings=RestoreSettings(strength=strength), jobs=1
    )
    assert not result.changed and "try --strength 1" in result.warnings[-1]


def test_the_confidence_is_high_only_where_the_noise_is_plain():
    plain, hidden = (restore(as_bytes(noisy(*each)), jobs=1) for each in ((GREY, 15), (TEXTURES["grass"], 2)))
    assert plain.changed and plain.confidence > 0.95 and hidden.confidence < 0.8
    assert restore(noisy(GREY, 15), None, Noise(sigma=15), jobs=1).confidence is None


def test_colour_strength_acts_on_the_colour_differences_alone():
    def parts(**strengths):
        result = restore(image, None, Noise(sigma=15), settings=RestoreSettings(**strengths), jobs=1).image
        return result.mean(axis=2), result - result.mean(axis=2, keepdims=True)

    image = noisy(COLOUR[:64, :64], 15)
    usual, grainy, tinted = parts(), parts(strength=0, colour_strength=1), parts(colour_strength=0)
    np.testing.assert_allclose(grainy[0], image.mean(axis=2), atol=1e-3)
    np.testing.assert_allclose(grainy[1], usual[1], atol=1e-3)
    np.testing.assert_allclose(tinted[0], usual[0], atol=1e-3)
    np.testing.assert_allclose(tinted[1], image - image.mean(axis=2, keepdims=True), atol=1e-3)
    assert rms(parts(colour_strength=3)[1], tinted[1]) > rms(usual[1], tinted[1]) + 0.1


@pytest.mark.parametrize(("crowding", "width"), [(0.01, 0.7), (0.04, 0.6), (0.1, 0.7)])
def test_a_crowded_field_of_stars_is_no_noise(crowding, width):
    rng = np.random.default_rng(0)
    fluxes = rng.exponential(250, (128, 128)) * (rng.random((128, 128)) < crowding)
    clean = (10 + ndimage.gaussian_filter(fluxes, width)).clip(0, 255)
    assert gain(as_bytes(noisy(clean, 2)), clean) > -0.3


def test_a_noise_that_is_lost_in_the_given_range_is_removed_all_the_same():
    clean = 21000 + 1.5 * GREY
    image = noisy(clean, 12).round().astype(np.uint16)
    assert gain(image, clean, Noise(peak=65535)) > 3
    assert gain(image, clean, Noise(black=21000, peak=21400)) > 3
