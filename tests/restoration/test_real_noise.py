"""Noise as cameras, scanners and microscopes leave it, restored with no noise flags."""

import io

import numpy as np
import pytest
from pictures import PHOTO, noisy, rms, text_index
from PIL import Image
from scipy import ndimage
from skimage import data

from snis_cli import Noise, RestoreSettings, SettingsError, SnisError, restore
from snis_cli.batch.jobs.textpage import text_page

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCENE = data.astronaut()[20:180, 150:310] * 0.8 + 25
GREY = SCENE.mean(axis=2)


def restored(image, noise=None, index=None, **settings):
    return restore(image, index, noise, settings=RestoreSettings(**settings), jobs=1)


def as_bytes(image):
    return image.clip(0, 255).round().astype(np.uint8)


def photographed(scene, sigma):
    """White noise on a sensor; then colour is smoothed more than brightness, as a camera does."""
    white = noisy(np.zeros_like(scene), sigma)
    brightness = white.mean(axis=2, keepdims=True)
    colour = ndimage.gaussian_filter(white - brightness, (1.8, 1.8, 0))
    return as_bytes(scene + ndimage.gaussian_filter(brightness, (0.8, 0.8, 0)) + colour)


@pytest.mark.parametrize("quality", [None, 92])
def test_a_cameras_blotches_are_found_and_pasted_back(quality):
    image = photographed(SCENE, 40)
    if quality:
        Image.fromarray(image).save(file := io.BytesIO(), "jpeg", quality=quality)
        image = np.array(Image.open(file))
    result = restored(image)
    assert rms(result.image, SCENE) < 0.8 * rms(image, SCENE)
    assert np.array_equal(restored(image, result.noise).image, result.image)


def test_unequal_channels_are_each_as_good_as_alone_and_an_empty_one_stays_empty():
    clean = np.dstack([GREY[:128, :128], PHOTO, 0 * PHOTO])
    image = noisy(clean, np.array([20, 3, 0]))
    result = restored(image).image
    for channel in (0, 1):
        alone = restored(image[..., channel]).image
        assert rms(result[..., channel], clean[..., channel]) < 1.05 * rms(alone, clean[..., channel])
    assert not result[..., 2].any()


def test_noise_after_a_tone_curve_falls_with_the_level():
    light = (GREY / 255) ** 2.2
    image = 255 * (light + noisy(0 * light, 0.02)).clip(0) ** (1 / 2.2)
    result = restored(image)
    dark, bright = np.sqrt(result.noise.variance(np.array([80.0, 180.0])))
    assert dark > 1.7 * bright
    assert rms(result.image, GREY) < 0.9 * rms(restored(image, Noise(sigma=rms(image, GREY))).image, GREY)


@pytest.mark.parametrize("shape", ["corners", "halves"])
def test_uneven_noise_is_followed(shape):
    rows, columns = np.indices(GREY.shape) / 80 - 1
    sigmas = 6 + 10 * (rows**2 + columns**2) if shape == "corners" else np.where(columns > 0, 24, 6)
    image = noisy(GREY, sigmas)
    told = restored(image, Noise(sigma=1, field=sigmas[2::4, 2::4])).image
    even = restored(image, Noise(sigma=rms(image, GREY))).image
    assert rms(restored(image).image, GREY) < min(1.18 * rms(told, GREY), 0.85 * rms(even, GREY))


def test_examples_fit_a_page_in_shadow_and_the_shadow_stays():
    page = text_page(20, (128, 128))
    shaded = page * 0.9 * (1 - 0.45 * np.exp(-np.arange(128) / 30))
    result = restored(noisy(shaded, 12), Noise(sigma=12), text_index())
    even = restored(noisy(page * 0.9, 12), Noise(sigma=12), text_index())
    assert not result.warnings
    assert rms(result.image, shaded) < 1.15 * rms(even.image, page * 0.9)
    assert result.image[:, :10].mean() == pytest.approx(shaded[:, :10].mean(), rel=0.015)


def raw_frame(pattern, shape=(159, 157)):
    sites = np.array(["RGB".index(colour) for colour in pattern]).reshape(2, 2)
    channels = np.tile(sites, (80, 80))[..., None]
    light = np.take_along_axis((SCENE / 255) ** 2.2 * [0.5, 1, 0.4] * 3000, channels, 2)[..., 0]
    clean = 256 + light[: shape[0], : shape[1]]
    return clean, Noise(gain=20, sigma=25, offset=256).simulate(clean, np.random.default_rng(0)).round()


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
def test_a_raw_frame_keeps_its_colours(pattern):
    clean, frame = raw_frame(pattern)
    result = restored(frame.astype(np.uint16), mosaic=pattern)
    assert rms(result.image, clean) < 0.55 * rms(frame, clean)
    for row, column in np.ndindex(2, 2):
        assert result.image[row::2, column::2].mean() == pytest.approx(
            clean[row::2, column::2].mean(), rel=0.01
        )


@pytest.mark.parametrize(
    ("rows", "hinted"), [([[1.3, 1], [1, 0.7]], True), ([[1.3, 1.3], [0.7, 0.7]], False)]
)
def test_red_against_blue_shows_a_mosaic_and_interlacing_does_not(rows, hinted):
    frame = SCENE[:160, :160].mean(axis=2) * np.tile(rows, (80, 80))
    result = restored(frame, Noise(sigma=5), effort="fast")
    assert any("--mosaic" in warning for warning in result.warnings) == hinted


def test_a_mosaic_is_hinted_at_but_never_guessed():
    frame = raw_frame("RGGB")[1]
    hinted, told = (
        restored(frame, Noise(sigma=50), mosaic=mosaic, effort="fast") for mosaic in (None, "none")
    )
    assert any("--mosaic" in warning for warning in hinted.warnings)
    assert not any("--mosaic" in warning for warning in told.warnings)
    assert np.array_equal(hinted.image, told.image)
    with pytest.raises(SnisError, match="raw frame"):
        restored(SCENE, mosaic="RGGB")


@pytest.mark.parametrize("value", [0, -32768])
def test_padding_is_left_alone_and_spoils_nothing(value):
    clean, inside = PHOTO * 4.0 + 1000, np.hypot(*(np.indices(PHOTO.shape) - 64)) < 56
    image = noisy(clean, 50).round().astype(np.int16)
    framed = np.where(inside, image, np.int16(value))
    blind = restored(framed)
    assert blind.noise.sigma == pytest.approx(50, rel=0.15) and (blind.image[~inside] == value).all()
    padded, whole = (restored(each, Noise(sigma=50)).image for each in (framed, image))
    assert (padded[~inside] == value).all()
    assert rms(padded[inside], clean[inside]) < 1.08 * rms(whole[inside], clean[inside])


def test_scattered_nodata_informs_nothing_and_is_written_back():
    image, outside = noisy(PHOTO, 15), np.random.default_rng(3).random(PHOTO.shape) < 0.03
    low, high = (restored(np.where(outside, v, image), Noise(sigma=15), nodata=v).image for v in (-999, 999))
    assert (low[outside] == -999).all() and np.array_equal(low[~outside], high[~outside])
    assert rms(low[~outside], PHOTO[~outside]) < 0.7 * 15


def test_specks_are_kept_with_a_hint_or_removed_on_request():
    rng, image = np.random.default_rng(0), noisy(GREY, 6)
    stuck = rng.random(GREY.shape) < 0.005
    specked = np.where(stuck, rng.choice([0, 255], GREY.shape), image)
    specked[30:32, 20:22] = 0
    kept, removed, plain = restored(specked), restored(specked, despeckle=True), restored(image)
    assert any("--despeckle" in warning for warning in kept.warnings)
    assert not removed.warnings and not plain.warnings
    assert rms(removed.image, GREY) < 1.15 * rms(plain.image, GREY) < rms(kept.image, GREY)
    assert rms(removed.image[30:32, 20:22], GREY[30:32, 20:22]) < 15


@pytest.mark.parametrize("noise", [None, Noise("poisson")])
@pytest.mark.parametrize("photons", [0.03, 0.3])
def test_the_light_of_very_few_photons_is_kept(photons, noise):
    rate = GREY / GREY.mean() * photons
    counts = np.random.default_rng(0).poisson(rate).astype(np.uint16)
    result = restored(counts, noise).image
    assert result.sum() == pytest.approx(counts.sum(), rel=0.03)
    assert rms(result, rate) < 0.7 * photons


def fibres():
    rng, counts = np.random.default_rng(0), np.zeros((160, 160))
    for start, angle in zip(rng.random((150, 2)) * 160, rng.random(150) * np.pi, strict=True):
        path = start[:, None] + np.outer([np.sin(angle), np.cos(angle)], np.arange(-60, 60, 0.5))
        counts[tuple(path.astype(int) % 160)] += 1
    return as_bytes(30 + 150 * ndimage.gaussian_filter(counts, 1))


@pytest.mark.parametrize(
    "clean", [fibres(), data.gravel()[:160, :160], data.cat()[:160, 150:310]], ids=["fibres", "gravel", "fur"]
)
def test_clean_textures_are_left_as_they_are(clean):
    # The fur is a camera's JPEG, with a faint noise of its own.
    assert rms(restored(clean).image, clean) < (1.3 if clean.ndim == 3 else 1)


def test_sparse_beads_show_their_gain():
    rng, points = np.random.default_rng(0), np.zeros((192, 192))
    points[tuple(rng.integers(5, 187, (2, 30)))] = rng.uniform(8e3, 3e4, 30)
    camera = Noise(gain=2.2, sigma=3.5, offset=100)
    clean = 100 + ndimage.gaussian_filter(points, 1.6)
    image = camera.simulate(clean, rng).round().astype(np.uint16)
    result, levels = restored(image), np.array([100.0, 700.0])
    assert np.sqrt(result.noise.variance(levels)) == pytest.approx(np.sqrt(camera.variance(levels)), rel=0.1)
    assert result.noise.gain == pytest.approx(2.2, rel=0.15)
    assert rms(result.image, clean) < 0.7 * rms(image, clean)


def test_bright_strokes_on_black_show_their_photons():
    strokes = (255 - text_page(3, (56, 56), font_size=26)) / 255 * 200
    result = restored(np.random.default_rng(0).poisson(strokes).astype(np.float32))
    assert (result.noise.kind, result.noise.gain) == ("poisson", 1)


def test_strength_runs_from_the_input_to_a_smoother_picture():
    image = noisy(PHOTO, 15)
    none, half, usual, more = (restored(image, Noise(sigma=15), strength=s).image for s in (0, 0.5, 1, 1.6))
    assert np.array_equal(none, image)
    np.testing.assert_allclose(half, (image + usual) / 2, atol=1e-3)
    assert np.abs(np.diff(more)).mean() < 0.9 * np.abs(np.diff(usual)).mean()
    assert rms(usual, PHOTO) < rms(more, PHOTO) < 15


@pytest.mark.parametrize(
    ("fields", "flag"),
    [
        ({"curve": [[0, 255], [1, 2]]}, "--curve"),
        ({"sigma": 1, "curve": [[255, 0], [1, 2]]}, "--curve"),
        ({"sigma": 1, "curve": [[0, 255], [1]]}, "--curve"),
        ({"sigma": 1, "gain": 1, "curve": [[0, 255], [1, 2]]}, "--curve"),
        ({"field": [[1, 2], [1]]}, "--field"),
        ({"field": [[0]]}, "--field"),
        ({"field": []}, "--field"),
        ({"spectrum": [[1, 0.2]]}, "--spectrum"),
        ({"spectrum": [[1, 0.2, 0.2, 5, np.nan]]}, "--spectrum"),
        ({"kind": "none", "spectrum": [[1]]}, "--spectrum"),
    ],
)
def test_malformed_tables_name_their_flag(fields, flag):
    with pytest.raises(SettingsError, match=flag):
        Noise(**fields)
