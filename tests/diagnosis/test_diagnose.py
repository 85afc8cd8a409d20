"""What the flags leave open is found, and what they give is kept."""

import io
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pictures import text_index
from PIL import Image

from snis_cli import IndexSettings, Noise, SnisError, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.damage.model import Damage
from snis_cli.diagnosis.diagnose import diagnose
from snis_cli.index.store import builtin_index

PAGE = text_page(9, (160, 160))
RAMP = np.tile(np.linspace(60000, 60200, 128), (64, 1))


@pytest.fixture(scope="module")
def text():
    return build_index(map(text_page, range(3)), IndexSettings(patch_sizes=(8,), clusters=80), jobs=1)


def landscape():
    """A picture with the spectrum of a photograph, from 0 to 255."""
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(160)] * 2)) + 0.005
    field = np.fft.ifft2(
        np.fft.fft2(np.random.default_rng(0).normal(size=(160, 160))) / frequencies**1.9
    ).real
    return 255 * (field - field.min()) / np.ptp(field)


def stars(rng, brightest):
    rows, columns = np.indices((96, 96))
    spots = (np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 3.4) for y, x in rng.integers(0, 96, (18, 2)))
    return brightest * sum(spots)


def noisy(clean, sigma):
    return clean + np.random.default_rng(1).normal(0, sigma, clean.shape)


def as_bytes(image):
    return image.clip(0, 255).round().astype(np.uint8)


def found(image, index=None, flags=None, known=None):
    known = np.ones(image.shape, bool) if known is None else known
    image, known = (np.moveaxis(np.atleast_3d(each), 2, 0) for each in (image, known))
    return diagnose(image, known, index or builtin_index(), Damage(flags or Noise())).noise


@pytest.mark.parametrize("sigma", [5, 30, 70])
def test_dense_text_with_clipped_noise(text, sigma):
    noise = found(as_bytes(noisy(PAGE, sigma)), text)
    assert noise == Noise("gaussian", sigma=noise.sigma, peak=255, black=0)
    assert noise.sigma == pytest.approx(sigma, rel=0.12)


def test_examples_that_do_not_fit_change_neither_noise_nor_scale(text):
    noise = found(noisy(landscape(), 15), text)
    assert (noise.sigma, noise.black, noise.peak) == (pytest.approx(15, rel=0.05), 0, 255)


@pytest.mark.parametrize(
    ("sample_type", "white"), [("u2", 65535), ("u2", 4095), ("f4", 1), ("f8", 255), ("i4", 255)]
)
def test_one_scene_in_other_units(sample_type, white):
    image = as_bytes(noisy(landscape(), 12))
    scaled = image * (white / 255)
    noise = found((scaled if white == 1 else scaled.round()).astype(sample_type))
    assert (noise.black, noise.peak) == (0, white)
    assert noise.sigma / white == pytest.approx(found(image).sigma / 255, rel=1e-3)


@pytest.mark.parametrize("clean", [landscape() / 4, landscape() / 4 + 180, np.full((96, 96), 128.0)])
def test_dark_bright_and_flat_scenes_keep_their_scale(clean):
    assert found(as_bytes(noisy(clean, 4))).levels == (0, 255)


@pytest.mark.parametrize("paper", [128, 250])
def test_a_blank_page_is_not_moved_to_the_examples(text, paper):
    assert found(as_bytes(noisy(np.full((96, 96), paper), 6)), text).levels == (0, 255)


@pytest.mark.parametrize("flags", [Noise(), Noise(sigma=4)])
@pytest.mark.parametrize("hot", [0, 0.004])
def test_dim_text_over_a_camera_offset(text, flags, hot):
    image = noisy(PAGE / 3 + 100, 4).round().astype(np.uint16)
    image[np.random.default_rng(2).random(image.shape) < hot] = 65535
    noise = found(image, text, flags)
    assert (noise.black, noise.peak) == (pytest.approx(100, abs=4), pytest.approx(185, abs=1))


@pytest.mark.parametrize("given_sigma", [False, True])
@pytest.mark.parametrize(
    ("paper", "sigma"), [(248, 5), (242, 10), (242, 25), (230, 25), (204, 25), (204, 50)]
)
def test_off_white_paper_moves_the_peak(text, paper, sigma, given_sigma):
    image = as_bytes(noisy(PAGE * (paper / 255), sigma))
    noise = found(image, text, Noise(sigma=sigma if given_sigma else None))
    assert (noise.kind, noise.sigma) == ("gaussian", pytest.approx(sigma, rel=0.1))
    assert noise.levels == (0, pytest.approx(paper, abs=1 + sigma / 40))


@pytest.mark.parametrize("sigma", [2, 10, 25, 50])
@pytest.mark.parametrize("font_size", [11, 14, 18])
def test_white_paper_keeps_the_scale_exactly(text, font_size, sigma):
    image = as_bytes(noisy(text_page(9, (160, 160), font_size=font_size), sigma))
    assert found(image, text).levels == found(image, text, Noise(sigma=sigma)).levels == (0, 255)


@pytest.mark.parametrize("sigma", [10, 25])
@pytest.mark.parametrize("font_size", [18, 24])
def test_print_of_another_size_is_not_blotchy_noise(text, font_size, sigma):
    noise = found(as_bytes(noisy(text_page(9, (160, 160), font_size=font_size), sigma)), text)
    assert noise.spectrum is None
    assert noise.variance(np.array(255.0)) ** 0.5 == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("font_size", [9, 11, 14])
def test_ink_is_not_louder_noise_to_the_built_in_examples(font_size):
    noise = found(noisy(text_page(0, font_size=font_size), 30).astype(np.float32), builtin_index())
    assert (noise.curve, noise.sigma) == (None, pytest.approx(30, rel=0.15))


@pytest.mark.parametrize(("black", "paper"), [(40, 231), (30, 203)])
def test_a_variance_near_the_papers_level_is_not_photons(text, black, paper):
    noise = found(as_bytes(noisy(black + PAGE * ((paper - black) / 255), 15)), text)
    assert (noise.kind, noise.sigma) == ("gaussian", pytest.approx(15, rel=0.1))
    assert noise.levels == (pytest.approx(black, abs=6), pytest.approx(paper, abs=1.5))


@pytest.mark.parametrize("sigma", [10, 25])
def test_white_paper_keeps_the_scale_in_a_jpeg(text, sigma):
    file = io.BytesIO()
    Image.fromarray(as_bytes(noisy(PAGE, sigma))).save(file, "jpeg", quality=85)
    assert found(np.array(Image.open(file)), text).levels == (0, 255)


@pytest.mark.parametrize("sigma", [8, 20])
def test_blurred_noise_shows_on_clipped_paper(text, sigma):
    lags = tuple(np.exp(-(np.arange(1, 6) ** 2) / 4))
    blurred = Noise(sigma=sigma, correlation_x=lags, correlation_y=lags)
    noise = found(as_bytes(blurred.simulate(PAGE, np.random.default_rng(1))), text)
    assert noise.sigma == pytest.approx(sigma, rel=0.25)
    assert noise.spectra(1)[0][1].autocorrelation[0, 1] == pytest.approx(lags[0], abs=0.12)


def test_a_negative_is_not_squeezed_onto_the_paper(text):
    assert found(as_bytes(noisy(255 - PAGE, 2)), text, Noise(sigma=2)).levels == (0, 255)


def test_an_eight_bit_star_field_keeps_its_scale():
    rng = np.random.default_rng(8)
    assert found(rng.poisson(12 + stars(rng, 200)).clip(0, 255).astype(np.uint8)).levels == (0, 255)


def test_bright_beads_do_not_hide_the_noise_of_the_ground():
    rng = np.random.default_rng(8)
    image = noisy(100 + 2.2 * rng.poisson(stars(rng, 3000) / 2.2), 3.5).round().astype(np.uint16)
    assert found(image).variance(np.array(100.0)) ** 0.5 == pytest.approx(3.5, rel=0.15)


def test_the_grain_of_examples_does_not_hide_the_photons_of_a_dim_picture():
    grainy = build_index([as_bytes(noisy(landscape() / 6, 1.2))], IndexSettings(patch_sizes=(8,)), jobs=1)
    camera = Noise(gain=8, sigma=5, offset=100)
    image = (
        camera.simulate(115 + landscape().T ** 3 / 28000, np.random.default_rng(9)).round().astype(np.uint16)
    )
    assert found(image, grainy) == found(image)
    assert found(image, grainy).counts_photons


def test_a_sliver_of_the_range_is_stretched():
    assert found(RAMP.astype(np.uint16)).levels == pytest.approx((60000, 60200), abs=60)


def test_negative_values_move_black():
    assert found(noisy(landscape() - 128, 5)).levels == pytest.approx((-128, 127), abs=50)


@pytest.mark.parametrize("flags", [Noise(), Noise("poisson")])
@pytest.mark.parametrize("peak", [3, 20, 150])
def test_the_peak_of_photon_counts(text, flags, peak):
    noise = found(np.random.default_rng(3).poisson(PAGE * (peak / 255)), text, flags)
    assert noise == Noise("poisson", gain=1, offset=0, peak=noise.peak, black=0)
    assert noise.peak == pytest.approx(peak, rel=0.05 if peak < 10 else 0.01)


@pytest.mark.parametrize("image", [landscape() / 255, landscape().round() - 128])
def test_values_that_are_not_counts_are_refused(image):
    with pytest.raises(SnisError, match=r"not photon counts.*--gain"):
        found(image, flags=Noise("poisson", peak=1))


@pytest.mark.parametrize(
    "flags",
    [
        Noise(sigma=7.123456789),
        Noise("gaussian", peak=300.123),
        Noise(gain=1.2345678, black=-3.21),
        Noise("poisson-gaussian", sigma=2.5, offset=1.5),
        Noise(correlation_x=(0.3,), correlation_colour=0.1),
    ],
)
def test_what_is_given_is_kept(flags):
    result = asdict(found(noisy(landscape(), 10), flags=flags))
    stated = {name: value for name, value in asdict(flags).items() if value not in (None, "auto")}
    assert {name: result[name] for name in stated} == stated


def test_a_given_sigma_means_white_noise():
    image = Noise(sigma=15, correlation_x=(0.45,)).simulate(landscape(), np.random.default_rng(4))
    assert found(image).spectra(1)[0][1].autocorrelation[0, 1] == pytest.approx(0.45, abs=0.06)
    assert found(image, flags=Noise(sigma=15)) == Noise("gaussian", sigma=15, peak=255, black=0)


def test_ridges_are_not_taken_for_blurred_noise():
    rows, columns = np.indices((160, 160))
    ridges = 128 + 50 * np.sin(np.hypot(rows + 20, columns - 70) / 1.5 + landscape() / 20)
    noise = found(noisy(ridges, 6))
    assert noise.is_independent
    assert noise.sigma < 8


def test_black_follows_a_given_offset_and_not_an_estimated_one():
    image = Noise("poisson", gain=3, offset=500).simulate(
        500 + landscape() ** 3 / 8000, np.random.default_rng(5)
    )
    assert found(image, flags=Noise(gain=3, offset=500, peak=4000)).black == 500
    noise = found(image, flags=Noise(peak=4000))
    assert (noise.offset, noise.black) == (pytest.approx(500, abs=100), 0)


@pytest.mark.parametrize("kept", [1, 0.5, 0.1])
@pytest.mark.parametrize(
    "clean", [PAGE, 255 - PAGE, RAMP, as_bytes(landscape())], ids=["page", "negative", "ramp", "landscape"]
)
def test_clean_pictures_have_no_noise_however_masked(text, clean, kept):
    known = np.random.default_rng(6).random(clean.shape) < kept
    assert found(clean * known, text, known=known).kind == "none"


@pytest.mark.parametrize("clipped", [False, True])
def test_noise_on_print_with_most_pixels_missing(text, clipped):
    known = np.random.default_rng(6).random(PAGE.shape) < 0.2
    image = as_bytes(noisy(PAGE, 20)) if clipped else noisy(PAGE, 20)
    assert found(image, text, known=known).sigma == pytest.approx(20, rel=0.2)


def test_printed_values_paste_back_to_the_same_noise():
    image = Noise(gain=3, sigma=15).simulate(landscape(), np.random.default_rng(7)) / 255
    noise = found(image)
    fields = {name: float(f"{v:.7g}") if type(v) is float else v for name, v in asdict(noise).items()}
    assert found(image, flags=Noise(**fields)) == noise


def test_frames_of_one_camera_share_few_noise_values():
    frames = (landscape() + np.random.default_rng(seed).normal(0, 20, (160, 160)) for seed in range(1, 7))
    assert len({found(frame) for frame in frames}) <= 2


FLAGS = [Noise(), Noise(sigma=1), Noise(gain=2), Noise("poisson-gaussian"), Noise("none"), Noise(peak=9)]


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    st.sampled_from(["?", "i1", "u2", "i8", "f2", "f4", "f8"]).flatmap(
        lambda kind: arrays(kind, st.tuples(*[st.integers(1, 34)] * 2))
    ),
    st.sampled_from(FLAGS),
)
@pytest.mark.filterwarnings("error")
def test_any_small_image_gets_a_complete_noise(image, flags):
    known = np.isfinite(image)
    image[0, 0], known[0, 0] = 1, True
    noise = found(image, flags=flags, known=known)
    assert noise.peak > noise.black
    assert (noise.sigma is not None, noise.gain is not None) == (
        "gaussian" in noise.kind,
        "poisson" in noise.kind,
    )
    assert noise.kind != "auto"


@pytest.mark.parametrize("side", [6, 7, 8])
def test_a_tiny_drawing_is_not_taken_for_noise(side):
    rings = np.abs(np.indices((side, side)) - (side - 1) / 2).max(axis=0).astype(int)
    icon = np.array([[255, 0, 0], [0, 255, 255], [255, 0, 127], [0, 127, 255]], np.uint8)[rings]
    np.testing.assert_array_equal(restore(icon).image, icon)


@pytest.mark.parametrize("peak", [1.8, 2, 2.5, 3])
@pytest.mark.parametrize("seed", range(3))
def test_few_counts_in_floats_give_their_peak(peak, seed):
    counts = np.random.default_rng(seed).poisson(PAGE / 255 * peak).astype(np.float32)
    assert found(counts, text_index(), Noise("poisson")).peak == pytest.approx(peak, rel=0.04)


def texture(seed, corner):
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(192)] * 2))
    white = np.fft.fft2(np.random.default_rng([seed, 7]).normal(size=frequencies.shape))
    field = np.fft.ifft2(white / np.sqrt(1 + (frequencies / corner) ** 8)).real
    return 128 + 45 * field / field.std()


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_texture_under_white_noise_is_not_blotches(seed):
    noise = found(noisy(texture(seed, 0.11), 25), builtin_index())
    assert (noise.spectrum, noise.sigma) == (None, pytest.approx(25, rel=0.1))


def test_a_gaussian_texture_as_fine_as_correlated_noise_is_not_harmed():
    clean = texture(0, 0.14)
    image = noisy(clean, 25)
    assert np.std(restore(image, jobs=1).image - clean) < 25 * 10 ** (0.3 / 20)


def test_an_estimated_offset_may_lie_above_a_given_peak():
    image = Noise(gain=4, sigma=6, offset=500).simulate(500 + 4 * landscape(), np.random.default_rng(5))
    assert found(image, flags=Noise(peak=300)).levels == (0, 300)
