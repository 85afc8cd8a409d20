"""The estimators that need no index, against noise of known parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snis_cli.batch.jobs.textpage import text_page
from snis_cli.damage.clipping import clipped_ends
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.estimator.cells import MOST_CELLS, cells_of
from snis_cli.diagnosis.estimator.estimate import estimate_noise


def scene(side=160):
    """Shading and sharp blocks, from 20 to 235."""
    rows, columns = np.indices((side, side))
    blocks = np.random.default_rng(0).uniform(40, 215, (8, 8))
    return blocks[rows // 27 % 8, columns // 23 % 8] + 20 * np.sin(rows / 11) * np.cos(columns / 17)


def noisy(clean, noise):
    return noise.simulate(clean, np.random.default_rng(1))


def as_bytes(image):
    return image.clip(0, 255).round().astype(np.uint8)


def estimate(image, flags=None, known=None):
    known = np.ones(image.shape, bool) if known is None else known
    image, known = (np.moveaxis(np.atleast_3d(each), 2, 0) for each in (image, known))
    return estimate_noise(image, known, flags or Noise()).noise


def first_lags(noise):
    """Along a row and along a column."""
    return noise.spectra(1)[0][1].autocorrelation[[0, 1], [1, 0]].tolist()


@pytest.mark.parametrize("sigma", [2, 10, 35, 70])
@pytest.mark.parametrize("clipped", [False, True])
def test_white_gaussian_noise(sigma, clipped):
    image = noisy(scene(), Noise(sigma=sigma))
    found = estimate(as_bytes(image) if clipped else image)
    assert found == Noise("gaussian", found.sigma)
    assert found.sigma == pytest.approx(sigma, rel=0.08)


@pytest.mark.parametrize("sigma", [4, 15])
def test_small_print_is_not_taken_for_noise(sigma):
    found = estimate(noisy(text_page(0, font_size=11), Noise(sigma=sigma)))
    assert found.sigma == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize("kind", ["auto", "poisson", "poisson-gaussian"])
@pytest.mark.parametrize("sigma", [2, 5])
@pytest.mark.parametrize("font_size", [12, 18])
def test_an_estimated_offset_lies_below_the_ink(font_size, sigma, kind):
    image = as_bytes(noisy(text_page(0, (128, 128), font_size=font_size), Noise(sigma=sigma)))
    assert (estimate(image, Noise(kind)).offset or 0) <= image.min()


def test_white_paper_clipped_by_half():
    assert estimate(as_bytes(noisy(np.full((128, 128), 255), Noise(sigma=20)))).sigma == pytest.approx(
        20, 0.1
    )


@pytest.mark.parametrize("peak", [1, 10, 100])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (2.5, 0), (4, 100)])
def test_whole_photons_give_the_gain_exactly(peak, gain, offset):
    found = estimate(offset + gain * noisy(scene(), Noise("poisson", peak=peak)))
    assert (found.kind, found.gain) == ("poisson", pytest.approx(gain, rel=1e-9 if peak < 100 else 0.02))
    assert found.offset == pytest.approx(offset, abs=0.08 * gain * peak)


def test_photon_and_read_noise_together():
    found = estimate(noisy(scene() - 20, Noise(gain=3, sigma=12)))
    assert found.kind == "poisson-gaussian"
    assert (found.gain, found.sigma) == pytest.approx((3, 12), rel=0.15)


def test_a_camera_offset_does_not_bend_the_variance():
    camera = Noise(gain=4, sigma=6, offset=500)
    levels = np.array([700.0, 1300.0])
    found = estimate(noisy(500 + 4 * scene(), camera).round())
    assert found.variance(levels) == pytest.approx(camera.variance(levels), rel=0.15)


def test_a_given_sigma_and_gain_leave_the_offset_to_find():
    image = noisy(500 + 4 * scene(), Noise(gain=4, sigma=6, offset=500))
    assert estimate(image, Noise(gain=4, sigma=6)).offset == pytest.approx(500, abs=40)


def test_rare_photons_on_a_dark_ground_are_noise():
    clean = np.full((192, 192), 2.0)
    clean[:72, :72] = scene(72)
    found = estimate(noisy(clean, Noise(gain=20, sigma=1)))
    assert found.gain == pytest.approx(20, rel=0.25)


@pytest.mark.parametrize(("across", "down"), [(0.45, 0.45), (0.4, 0.0), (0.2, 0.3)])
def test_correlation_between_neighbours(across, down):
    found = estimate(noisy(scene(), Noise(sigma=15, correlation_x=(across,), correlation_y=(down,))))
    assert first_lags(found) == pytest.approx([across, down], abs=0.1)
    assert found.sigma == pytest.approx(15, rel=0.1)


def test_strongly_blurred_noise():
    lags = tuple(np.exp(-(np.arange(1, 6) ** 2) / 4))
    found = estimate(noisy(scene(), Noise(sigma=15, correlation_x=lags, correlation_y=lags)))
    assert first_lags(found) == pytest.approx([lags[0]] * 2, abs=0.06)
    assert found.sigma == pytest.approx(15, rel=0.15)


@pytest.mark.parametrize("shared", [0.0, 0.5, 0.9])
def test_correlation_between_channels(shared):
    clean = np.dstack([scene(), 0.8 * scene(), 30 + 0.6 * scene()])
    found = estimate(noisy(clean, Noise(sigma=12, correlation_colour=shared)))
    assert found.correlation_colour == (pytest.approx(shared, abs=0.06) if shared else None)
    assert found.sigma == pytest.approx(12, rel=0.06)


@pytest.mark.parametrize("kept", [0.95, 0.5, 0.1])
def test_missing_pixels_are_never_looked_at(kept):
    known = np.random.default_rng(2).random((160, 160)) < kept
    image = np.where(known, noisy(scene(), Noise(sigma=20)), np.nan)
    assert estimate(image, known=known).sigma == pytest.approx(20, rel=0.12 if kept > 0.1 else 0.2)


def test_saturated_areas_and_hot_pixels_do_not_count():
    image = noisy(scene(), Noise(sigma=8))
    image[:70] = 300
    image[np.random.default_rng(3).random(image.shape) < 0.005] = 60000
    found = estimate(image)
    assert (found.kind, found.sigma) == ("gaussian", pytest.approx(8, rel=0.06))


@pytest.mark.parametrize("clean", [text_page(0), as_bytes(scene()), text_page(1) > 128])
def test_clean_pictures_show_no_noise(clean):
    assert estimate(clean) == Noise("none")


def test_the_sample_of_a_large_image_is_bounded():
    image = np.broadcast_to(np.arange(1500, dtype=np.uint16), (1500, 1500))
    assert (
        MOST_CELLS / 2 < len(cells_of(image[None], np.broadcast_to(True, image.shape)).pixels) <= MOST_CELLS
    )


def test_clipped_ends_are_the_piles():
    image = as_bytes(noisy(scene(), Noise(sigma=40)))
    assert clipped_ends(image) == (0, 255)


@pytest.mark.parametrize(
    "image",
    [noisy(scene(), Noise("poisson", peak=0.5)), noisy(scene(), Noise(sigma=5)).round(), text_page(0) > 128],
)
def test_few_photons_and_rounding_are_not_clipping(image):
    assert clipped_ends(image) == (None, None)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.floats(-1e4, 1e4))
def test_sigma_follows_the_units_and_ignores_a_shift(exponent, shift):
    factor = 10**exponent
    found = estimate(factor * (noisy(scene(96), Noise(sigma=10)) + shift), Noise("gaussian"))
    assert found.sigma / factor == pytest.approx(10, rel=0.06)
