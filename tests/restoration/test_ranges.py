"""Instruments' pictures: other ranges, speckle, stars, stripes, cut-outs and bars."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pictures import COLOUR, PHOTO, noisy, rms, text_index
from scipy import ndimage, stats
from skimage import data

from snis_cli import IndexSettings, Noise, RestoreSettings, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.damage.stabilise import Logarithm
from snis_cli.diagnosis.defects import find_padding

SCENE = data.camera()[90:218, 170:298] * 1.0
few = settings(max_examples=6, deadline=None, derandomize=True)


def restored(image, noise=None, index=None, alpha=None, **flags):
    return restore(image, index, noise, alpha=alpha, settings=RestoreSettings(**flags), jobs=1)


@few
@given(st.floats(-3, 4), st.floats(-3, 60))
def test_scaling_and_shifting_the_levels_scales_and_shifts_the_result(exponent, ranges):
    image, scale = noisy(SCENE[:80, :80], 15), 10**exponent
    plain, moved = (
        restored(image).image,
        restored((image + 255 * ranges) * scale).image / scale - 255 * ranges,
    )
    assert rms(moved, plain) < 0.12 * 15
    assert rms(moved, SCENE[:80, :80]) == pytest.approx(rms(plain, SCENE[:80, :80]), rel=0.025)


@few
@given(st.sampled_from([0.2, 1, 7, 200]), st.sampled_from([0, 100, 9000]), st.booleans())
@example(1, 0, True)
def test_the_sample_type_does_not_matter(scale, offset, photons):
    clean = (20 + 0.7 * SCENE[:64, :64]) * scale
    image = (
        (offset + (np.random.default_rng(0).poisson(clean) if photons else noisy(clean, 8 * scale)))
        .round()
        .clip(0)
    )
    types = [np.min_scalar_type(int(image.max())), np.uint16, np.int32, np.float32]
    first, *others = (restored(image.astype(each)) for each in types)
    for other in others:
        assert (other.noise, other.plan) == (first.noise, first.plan)
        np.testing.assert_allclose(other.image, first.image, rtol=1e-4, atol=0.02 * scale)


@pytest.mark.parametrize("warm", [23500, 60000])
def test_a_warm_object_sets_no_range_and_keeps_its_value(warm):
    clean = 21000 + 1.5 * ndimage.gaussian_filter(SCENE, 1)
    clean[:20, 30:60] = warm
    image = noisy(clean, 12).round().astype(np.uint16)
    result, told = restored(image).image, restored(image, Noise(sigma=12, black=21000, peak=21400)).image
    assert rms(result[24:], clean[24:]) < 1.03 * rms(told[24:], clean[24:])
    assert abs(result[:20, 30:60].mean() - warm) < 2
    assert rms(result[:20, 30:60], warm) < 12


@pytest.mark.parametrize(("span", "sigma", "window"), [(2000, 6, 0), (3000, 3, 0), (3000, 3, 1500)])
def test_the_faint_noise_of_a_smooth_ramp_is_found(span, sigma, window):
    clean = 29000 + span * np.indices((96, 128)).sum(axis=0) / 224
    clean[30:60, 40:80] += window
    result = restored(noisy(clean, sigma).round().astype(np.uint16))
    assert result.noise.sigma == pytest.approx(sigma, rel=0.1)
    assert rms(result.image, clean) < 0.35 * sigma
    assert not restored(clean.round().astype(np.uint16)).changed


def test_counts_over_a_large_offset_have_their_black_there():
    image = 30000 + np.random.default_rng(0).poisson(SCENE / 20).astype(np.uint16)
    assert rms(restored(image).image, 30000 + SCENE / 20) < 0.5 * rms(image, 30000 + SCENE / 20)


def test_examples_of_the_same_narrow_range_do_not_leave_a_frame_untouched():
    index = build_index(
        [(21000 + 1.5 * PHOTO).astype(np.uint16)], IndexSettings(patch_sizes=(8,), clusters=10), jobs=1
    )
    clean = 21000 + 1.5 * SCENE
    assert rms(restored(noisy(clean, 12).astype(np.uint16), index=index).image, clean) < 8


@pytest.mark.parametrize("looks", [0.7, 1, 4, 50])
def test_speckle_is_a_gamma_law_with_the_variance_and_likelihood_of_one(looks):
    noise, clean = Noise(looks=looks, offset=2, peak=255, black=0), np.full((200, 200), 52.0)
    drawn = noise.simulate(clean, np.random.default_rng(0))
    law = stats.gamma(looks, loc=2, scale=50 / looks)
    assert stats.kstest(drawn.ravel(), law.cdf).pvalue > 0.001
    assert noise.variance(clean)[0, 0] == pytest.approx(law.var())
    levels, seen = np.array([10.0, 52.0, 200.0]), np.array(40.0)
    ours = noise.statistics(seen)[0] * noise.parameters(levels)[0] + noise.bias(levels)
    assert np.diff(ours) == pytest.approx(np.diff(stats.gamma.logpdf(seen, looks, 2, (levels - 2) / looks)))
    logarithm = Logarithm(Noise(looks=looks, black=5, peak=255).normalised())
    logs = logarithm.observed((drawn - 2 - 5) / 250)
    assert logs.std() == pytest.approx(logarithm.sigma, rel=0.08)
    assert 250 * logarithm.inverse(logs.mean()) + 5 == pytest.approx(50, rel=0.03)


@pytest.mark.parametrize("looks", [1, 4, 16])
def test_speckle_is_found_and_keeps_means_and_reflectors(looks):
    clean = 0.3 * (SCENE / 255) ** 2 + 0.005
    clean[20:22, 10::30] = 100
    image = Noise(looks=looks).simulate(clean, np.random.default_rng(0))
    result, rest = restored(image), np.s_[32:]
    assert result.noise.kind == "speckle"
    assert result.noise.looks == pytest.approx(looks, rel=0.15)
    assert rms(result.image[rest], clean[rest]) < 0.55 * rms(image[rest], clean[rest])
    for region in (np.s_[32:80], np.s_[80:], np.s_[32:, 64:]):
        assert result.image[region].mean() == pytest.approx(image[region].mean(), rel=0.02)
    assert result.image[clean == 100].sum() == pytest.approx(image[clean == 100].sum(), rel=0.01)
    np.testing.assert_array_equal(restored(image, result.noise).image, result.image)


@pytest.mark.parametrize(("sea", "ship", "dtype"), [(10, 300, np.float32), (20, 255, np.uint8)])
def test_faint_reflectors_on_a_dark_sea_stay(sea, ship, dtype):
    clean = np.where(np.arange(128) < 80, sea, 50.0) * np.ones((96, 1))
    image = Noise(looks=1).simulate(clean, np.random.default_rng(0)).clip(0, 255).round().astype(dtype)
    image[(ships := np.s_[12::24, 12:64:24])] = ship
    result = restored(image).image
    np.testing.assert_array_equal(result[ships], ship)
    assert np.sum(result[:, :72] > 3 * sea) == image[ships].size


def coarse_speckle(shape, looks, grain):
    """The intensity of complex waves whose correlation is `grain` pixels wide at half its height."""
    waves = np.random.default_rng(0).normal(size=(2 * looks, *shape))
    intensity = np.mean(ndimage.gaussian_filter(waves, (0, grain / 2.355, grain / 2.355)) ** 2, axis=0)
    return intensity / intensity.mean()


@pytest.mark.parametrize("grain", [0, 2])
def test_a_dark_area_beside_a_bright_one_keeps_its_mean_at_one_look(grain):
    land = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(160, 160)), 4) > 0.05
    image = np.where(land, 0.4, 0.02) * coarse_speckle(land.shape, 1, grain)
    result, sea = restored(image).image, ndimage.binary_erosion(~land, iterations=3, border_value=1)
    assert result[sea].mean() == pytest.approx(image[sea].mean(), rel=0.02)
    assert result.mean() == pytest.approx(image.mean(), rel=0.005)


@pytest.mark.parametrize(
    ("looks", "grain", "power", "sample_type"),
    [(1, 3, 1, "f4"), (1, 2, 0.5, "u1"), (4, 3, 1, "u2"), (4, 0, 0.5, "u1")],
)
def test_coarse_speckle_and_amplitudes_are_found(looks, grain, power, sample_type):
    speckle = coarse_speckle(SCENE.shape, looks, grain) ** power
    clean = (20 + ndimage.gaussian_filter(SCENE, 1)) ** (2 * power) * speckle.mean()
    clean *= (80 if sample_type == "u1" else 5000) / clean.max()
    image = (clean * speckle / speckle.mean()).round().astype(sample_type)
    result = restored(image)
    assert result.noise.looks == pytest.approx(speckle.mean() ** 2 / speckle.var(), rel=0.25)
    assert rms(result.image, clean) < 0.55 * rms(image, clean)


def test_coarse_speckle_as_faint_as_a_texture_gets_a_hint_and_goes_with_the_flag():
    clean = (20 + ndimage.gaussian_filter(SCENE, 1)) ** 2
    speckle = coarse_speckle(SCENE.shape, 16, 2)
    image = clean * speckle
    blind, told = restored(image), restored(image, Noise("speckle"))
    assert blind.noise.looks is None and any("--noise speckle" in each for each in blind.warnings)
    assert told.noise.looks == pytest.approx(1 / speckle.var(), rel=0.25)
    assert rms(told.image, clean) < 0.55 * rms(image, clean)


def test_speckle_too_coarse_to_remove_draws_a_warning():
    fine, coarse = (
        restored(100 * coarse_speckle((160, 160), 1, grain), Noise("speckle")) for grain in (2, 10)
    )
    assert not fine.warnings and any("speckle stays" in each for each in coarse.warnings)


def test_the_dark_lanes_of_an_amplitude_leave_no_pits():
    clean = np.where(np.hypot(*(np.indices((128, 128)) - 64)) < 28, 20.0, 70)
    speckle = np.sqrt(coarse_speckle(clean.shape, 1, 2.5))
    assert np.mean(restored(clean * speckle / speckle.mean()).image < 0.6 * clean) < 0.01


def test_textures_and_coarse_photons_are_no_speckle():
    shaded = (each[:160, :160] * np.linspace(0.15, 1, 160) for each in (data.grass(), data.gravel()))
    photons = ndimage.gaussian_filter(np.random.default_rng(0).poisson(SCENE / 30 + 0.2) * 1.0, 0.9)
    for image in (*shaded, photons):
        assert restored(image).noise.looks is None


def test_a_lamp_and_fireflies_cost_the_rest_of_a_render_nothing():
    clean = 0.8 * (SCENE / 255) ** 2.2 + 0.01
    image = Noise(looks=16).simulate(clean, np.random.default_rng(0))
    lit, flies = image.copy(), np.s_[40::20, 7::20]
    lit[4:16, 20:44], lit[flies] = 300, 80
    alone, with_lamp = restored(image).image, restored(lit, despeckle=True)
    result = with_lamp.image
    assert not with_lamp.warnings
    assert rms(result[24:], clean[24:]) < 1.06 * rms(alone[24:], clean[24:])
    assert result[4:16, 20:44].mean() == pytest.approx(300, rel=0.05)


def test_a_render_whose_channels_share_their_speckle_is_restored_and_its_fireflies_named():
    clean = (ndimage.zoom(COLOUR / 255, (2, 2, 1), order=1)) ** 2.2 + 0.005
    image = clean * np.random.default_rng(0).gamma(8, 1 / 8, (*clean.shape[:2], 1))
    result = restored(image)
    assert rms(result.image, clean) < 0.45 * rms(image, clean)
    assert not result.warnings
    image[10::20, 7::20] = 40
    assert any("--despeckle" in warning for warning in restored(image).warnings)


@pytest.mark.parametrize("looks", [4, 16, 40])
def test_shared_speckle_is_not_taken_for_the_detail_of_a_busy_render(looks):
    clean = 0.9 * (data.chelsea()[50:250:2, 100:300:2] / 255) ** 2.2 + 0.003
    image = clean * np.random.default_rng(0).gamma(looks, 1 / looks, (*clean.shape[:2], 1))
    result = restored(image)
    assert result.noise.looks == pytest.approx(looks, rel=0.2)
    assert rms(result.image, clean) < 0.7 * rms(image, clean)
    np.testing.assert_array_equal(restored(image, result.noise).image, result.image)


def test_photons_over_an_offset_are_not_speckle():
    image = 100 + 4 * np.random.default_rng(0).poisson(SCENE / 4) + noisy(0 * SCENE, 3)
    assert restored(image).noise.counts_photons


def test_stars_keep_their_flux_and_get_no_moats():
    points, places = np.zeros((96, 96)), np.s_[16::32, 16::32]
    points[places] = np.geomspace(3e4, 5e6, 9).reshape(3, 3)
    clean = 800 + ndimage.gaussian_filter(points, 1)
    image = (
        np.random.default_rng(0).poisson(ndimage.gaussian_filter(clean, 1.4)).clip(0, 65535).astype(np.uint16)
    )
    result = restored(image, blur=1.4)
    fluxes = ndimage.uniform_filter(result.image - 800.0, 15)[places] * 15**2 / points[places]
    saturated = image[places] == 65535
    assert fluxes[~saturated] == pytest.approx(1, abs=0.03)
    assert saturated.any()
    assert fluxes[saturated] == pytest.approx(1, abs=0.1)
    assert result.image.min() > 800 - 3 * 800**0.5
    assert rms(result.image.clip(0, 65535), clean.clip(0, 65535)) < 0.25 * rms(image, clean.clip(0, 65535))


def star_field(brightest, width, blur, top=65535):
    """Nine stars on a sky of 400 photons, whose sigma is 20; and their picture, of that brightest peak."""
    points = np.zeros((96, 96))
    points[16::32, 16::32] = np.geomspace(brightest / 5, brightest, 9).reshape(3, 3)
    clean = 400 + ndimage.gaussian_filter(points, width) * 2 * np.pi * (width**2 + blur**2)
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(clean, blur))
    return clean.clip(0, top), image.clip(0, top).astype(np.uint16)


@pytest.mark.parametrize(("brightest", "top"), [(2000, 65535), (12_000, 2047), (200_000, 16383)])
def test_middling_and_deeply_saturated_stars_get_no_moats(brightest, top):
    clean, image = star_field(brightest, 1.1, 1.8, top)
    result = restored(image, blur=1.8).image
    assert result.min() > 400 - 3 * 20
    assert rms(result.clip(0, top), clean) < 0.4 * rms(image, clean)


def test_a_deeply_saturated_core_is_not_hollow():
    clean, image = star_field(200_000, 1, 1.4, 4095)
    assert restored(image, blur=1.4).image[clean == 4095].min() > 0.5 * 4095


def test_a_saturated_moon_costs_the_stars_beside_it_nothing():
    clean = np.pad(star_field(3000, 1, 1.5)[0], ((0, 0), (0, 64)), "edge")
    clean[np.hypot(*np.ogrid[-48:48, -125:35]) < 26] = 12_000
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(clean, 1.5)).clip(0, 4095)
    result = restored(image, blur=1.5).image
    assert result.min() > 400 - 3 * 20
    assert result.sum() < 2 * clean.sum()


def test_saturated_stars_on_the_border_are_no_padding():
    clean, image = (each[16:, 16:] for each in star_field(200_000, 1, 1.5, 4095))
    result = restored(image, blur=1.5).image
    assert rms(result.clip(0, 4095), clean) < 0.5 * rms(image, clean)


def test_faint_stars_do_not_become_spikes():
    clean, image = star_field(240, 1, 2)
    result = restored(image, blur=2)
    assert result.plan["passes"][0]["kind"] == "richardson-lucy"
    assert result.image.max() - 400 < 1.3 * (clean.max() - 400)
    assert rms(result.image, clean) < 0.5 * rms(image, clean)


def test_crowded_stars_keep_their_flux_and_get_no_moats():
    rng, points = np.random.default_rng(0), np.zeros((96, 96))
    points[tuple(rng.integers(0, 96, (2, 400)))] = np.geomspace(1e3, 2e4, 400)
    points[12::24, 12::24] = 2e5
    clean = 300 + ndimage.gaussian_filter(points, 0.7)
    image = rng.poisson(ndimage.gaussian_filter(clean, 1.4)).astype(np.uint16)
    result = restored(image, blur=1.4).image
    found, true = (ndimage.uniform_filter(each - 300, 7)[12::24, 12::24] for each in (result, clean))
    assert found == pytest.approx(true, rel=0.03)
    assert result.min() > 300 - 3 * 300**0.5
    assert rms(np.sqrt(result), np.sqrt(clean)) < 0.35 * rms(np.sqrt(image), np.sqrt(clean))


def test_a_galaxy_is_not_broken_into_stars():
    galaxy = 300 + 4000 * np.exp(-np.hypot(*(np.indices((96, 96)) - 48)) / 9)
    clean = galaxy.copy()
    clean[8::80, 8::16] += 2e5
    result = restored(np.random.default_rng(0).poisson(ndimage.gaussian_filter(clean, 1.4)), blur=1.4)
    assert np.abs(result.image / galaxy - 1)[20:76].max() < 0.2


@pytest.mark.parametrize("shape", [(1, 128), (128, 1)])
def test_stripes_draw_a_hint_and_go_when_asked(shape):
    plain = noisy(SCENE, 6)
    image = plain + noisy(np.zeros(shape), 7, seed=5)
    kept, result = restored(image), restored(image, destripe=True)
    assert any("--destripe" in warning for warning in kept.warnings)
    assert not result.warnings
    assert rms(result.image, SCENE) < 0.92 * rms(kept.image, SCENE)
    assert np.diff(result.image - SCENE, axis=shape.index(128)).mean(axis=shape.index(1)).std() < 4
    assert restored(plain, destripe=True).warnings == ("--destripe found no offsets of rows or columns",)


def test_stripes_leave_a_smooth_scene():
    down, across = np.indices((96, 128))
    clean = 21000 + 8 * across + 2 * down + 150 * np.sin(across / 25)
    offsets = noisy(np.zeros(128), 4, seed=5)
    result = restored(noisy(clean, 4) + offsets - offsets.mean(), destripe=True)
    assert rms(result.image, clean) < 2.2


def test_a_few_faulty_columns_go():
    image = noisy(SCENE, 5)
    image[:, [20, 70, 101]] += 40, -35, 50
    errors = restored(image, destripe=True).image - SCENE
    assert np.abs(errors.mean(axis=0)).max() < 5


def test_a_ruled_page_has_no_stripes():
    page = text_page(3, (128, 128)) * 1.0
    page[::16], page[:, 20] = 120, 60
    assert not any("--destripe" in warning for warning in restored(noisy(page, 8)).warnings)


def test_each_plane_of_a_stack_loses_its_own_stripes():
    clean = np.stack([ndimage.gaussian_filter(SCENE[:64, :64], 2)] * 5)
    image = noisy(clean, 5) + noisy(np.zeros((5, 64, 1)), 8, seed=5)
    result = restore(image, None, Noise(sigma=5), axes="TYX", settings=RestoreSettings(destripe=True), jobs=1)
    assert max(map(rms, result.image, clean)) < 5
    assert np.diff(result.image - clean, axis=1).mean(axis=2).std(axis=1).max() < 2


def test_transparent_pixels_are_no_evidence_and_stay():
    inside = np.hypot(*(np.indices((64, 64)) - 32)) < 24
    image = noisy(COLOUR, 12).round().clip(0, 255)
    one, other = (np.where(inside[..., None], image, under) for under in (image[32, 32], 255 - image))
    results = [restored(each, alpha=inside).image for each in (one, other)]
    np.testing.assert_array_equal(results[0][inside], results[1][inside])
    np.testing.assert_array_equal(results[1][~inside], other[~inside])
    assert rms(results[0][inside], COLOUR[inside]) < 8


@pytest.mark.parametrize("axis", [0, 1])
def test_bars_are_as_if_cropped(axis):
    picture = noisy(SCENE, 10).round()
    framed = noisy(np.full((208, 128), 16), 0.6, seed=3).round()
    framed[40:-40] = picture
    result = restored(framed.swapaxes(0, axis)).image.swapaxes(0, axis)[40:-40]
    assert rms(result[2:-2], SCENE[2:-2]) < 1.03 * rms(restored(picture).image[2:-2], SCENE[2:-2])


@pytest.mark.parametrize("sides", [0, 60])
def test_a_frame_with_a_caption_is_as_if_cropped(sides):
    picture, inside = noisy(SCENE, 10).round(), np.s_[50:178, sides : sides + 128]
    framed = noisy(np.full((228, 128 + 2 * sides), 16), 0.6, seed=3).round()
    framed[inside], framed[195:208, 10:-10][:, np.arange(framed.shape[1] - 20) % 7 < 3] = picture, 235
    result = restored(framed).image[inside][2:-2, 2:-2]
    assert rms(result, SCENE[2:-2, 2:-2]) < 1.03 * rms(restored(picture).image[2:-2, 2:-2], SCENE[2:-2, 2:-2])


def test_a_skewed_page_on_a_black_bed_is_as_if_cropped():
    page, middle = text_page(30, (192, 192)) * 1.0, np.s_[52:-52, 52:-52]
    on_page = ndimage.rotate(np.pad(np.ones((120, 120)), 36), 8, reshape=False, order=0) > 0
    image = noisy(np.where(on_page, page, 20), 15)
    result, cropped = restored(image, index=text_index()), restored(image[middle], index=text_index())
    assert result.plan["examples"]["source"] == "index"
    assert rms(result.image[middle], page[middle]) < 1.08 * rms(cropped.image, page[middle])


def cells(seed):
    blobs = ndimage.gaussian_filter(np.random.default_rng(seed).random((64, 64)) < 0.006, 3, output=float)
    return 0.08 + np.tanh(3 * blobs / blobs.max())


@pytest.mark.parametrize(("offset", "light"), [(100, 25), (100, 70), (100, 400), (1000, 100), (2000, 60)])
def test_a_short_exposure_gets_the_levels_of_the_long_one(offset, light):
    long = [(offset + 2500 * cells(seed)).astype(np.uint16) for seed in range(6)]
    camera, rng = Noise(gain=4, sigma=3, offset=offset), np.random.default_rng(0)
    short = [
        camera.simulate(offset + light * cells(seed), rng).round().astype(np.uint16) for seed in range(6)
    ]
    index = build_index(long[1:], IndexSettings(clusters=20), damaged=short[1:], jobs=1)
    result = restored(short[0], index=index)
    assert result.plan["examples"]["source"] == "index"
    smoothed = offset + (ndimage.gaussian_filter(short[0] * 1.0, 1) - offset) * 2500 / light
    assert rms(result.image, long[0]) < 1.05 * rms(smoothed, long[0])


def test_short_exposures_in_floats_get_the_levels_of_the_long_ones():
    rng, long = np.random.default_rng(0), [0.9 * cells(seed) for seed in range(4)]
    short = [rng.poisson(100 * each) * 1e-4 for each in long]
    index = build_index(long[1:], IndexSettings(clusters=10), damaged=short[1:], jobs=1)
    assert rms(restored(short[0], index=index).image, long[0]) < rms(100 * short[0], long[0]) / 2


def test_despeckle_leaves_a_lamp_of_any_brightness():
    image = Noise(looks=16).simulate(0.6 * (SCENE / 255) ** 2.2 + 0.01, np.random.default_rng(0))
    image[20:35, 40:55] = 5000
    assert restored(image, despeckle=True).image[22:33, 42:53] == pytest.approx(5000, rel=0.03)


def test_a_fan_of_one_look_in_eight_bits_is_speckle_on_padding():
    down, across = np.indices((128, 128))
    fan = (np.abs(across - 64) < 0.6 * (down + 10)) & (np.hypot(across - 64, down + 10) < 130)
    clean = fan * np.where(np.hypot(down - 80, across - 64) < 22, 12, 45)
    image = Noise(looks=1).simulate(clean, np.random.default_rng(0)).round().clip(0, 255).astype(np.uint8)
    result = restored(image)
    assert result.noise.looks == pytest.approx(1, rel=0.2)
    assert not result.image[~fan].any()
    assert rms(result.image, clean) < 0.3 * rms(image, clean)


@pytest.mark.parametrize(("fluxes", "galaxy"), [((500, 3000), 0), ((1e3, 2e5), 4000)])
def test_faint_stars_and_those_beside_a_galaxy_get_no_moats(fluxes, galaxy):
    clean = 200 + galaxy * np.exp(-np.hypot(*(np.indices((96, 96)) - 34)) / 9)
    clean[16::32, 16::32] += np.geomspace(*fluxes, 9).reshape(3, 3)
    result = restored(noisy(ndimage.gaussian_filter(clean, 1.6), 8), blur=1.6)
    assert result.image.min() > 200 - 3 * 8


def test_round_blobs_are_not_made_into_stars():
    clean = 20 + 200 * cells(3) / cells(3).max()
    image = noisy(ndimage.gaussian_filter(clean, 1.6), 5)
    assert rms(restored(image, blur=1.6).image, clean) < 0.6 * rms(image, clean)


def test_too_wide_a_blur_draws_a_warning():
    sharp = noisy(PHOTO, 10)
    assert any("rings" in warning for warning in restored(sharp, blur=1.2).warnings)
    assert not restored(noisy(ndimage.gaussian_filter(PHOTO * 1.0, 1.2), 10), blur=1.2).warnings


def test_an_edge_across_the_whole_picture_is_no_stripe():
    clean = ndimage.gaussian_filter(SCENE, 3) / 2 + 100 * (np.arange(128) > 70)
    image = noisy(clean, 6) + noisy(np.zeros(128), 3, seed=5)
    assert rms(restored(image, destripe=True).image, clean) < 2.5


@pytest.mark.parametrize("font_size", [14, 26])
def test_a_speckled_fax_gets_a_hint_and_loses_most_of_its_flips(font_size):
    paper = text_page(1, (192, 192), font_size=font_size) > 127
    fax = paper ^ (np.random.default_rng(0).random(paper.shape) < 0.01)
    assert any("--despeckle" in warning for warning in restored(fax).warnings)
    result = restored(fax, despeckle=True)
    assert set(np.unique(result.image)) == {0, 1}
    assert result.changed
    assert np.sum(result.image != paper) < (0.4 if font_size > 20 else 0.8) * np.sum(fax != paper)


@pytest.mark.parametrize("seed", range(4))
def test_a_dark_side_with_few_photons_is_no_padding(seed):
    rates = np.interp(np.arange(96), [0, 22, 30, 95], [0.02, 0.15, 7, 7]) * np.ones((96, 1))
    counts = np.random.default_rng(seed).poisson(rates)
    assert find_padding(counts[None], np.ones((1, 96, 96), bool)) is None
