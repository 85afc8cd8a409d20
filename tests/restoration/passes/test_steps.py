"""Each step of a restoration earns its place, and the way work is cut up changes nothing."""

from dataclasses import replace

import numpy as np
import pytest
from pictures import COLOUR, PAGE, PHOTO, holes, noisy, restored_by, rms, text_index
from skimage import data

from snis_cli import Noise, RestoreSettings, restore
from snis_cli.engine.posterior import Posterior
from snis_cli.index.store import builtin_index
from snis_cli.restoration.assemble import Executor, Layout, Planes, assemble
from snis_cli.restoration.planning.presets import EFFORTS, SCHEDULES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GAUSSIAN = Noise(sigma=25, peak=255)


def error(clean, index, noise=GAUSSIAN, **settings):
    return rms(restore(noisy(clean, 25), index, noise, settings=RestoreSettings(**settings)).image, clean)


@pytest.mark.parametrize(
    "layout",
    [
        Layout(5),
        Layout(6, 11),
        Layout(4, stride=3),
        Layout(4, stride=9),
        Layout(6, centres=True),
    ],
)
def test_patches_assemble_to_the_plane_they_came_from(layout):
    def doubled(observed):
        ones = np.ones(len(observed.patches), np.float32)
        return Posterior(2 * observed.patches, ones / 4, ones)

    plane = np.random.default_rng(0).random((23, 31), np.float32)
    estimate = assemble(
        doubled, Planes(plane), layout, Executor(tile_values=900), None if layout.centres else 0.1
    )
    assert np.allclose(estimate.mean, 2 * plane, atol=1e-5)
    assert np.allclose(estimate.variance, 0.25, atol=1e-5)


@pytest.mark.parametrize("size", [5, 8, 32])
def test_the_central_estimate_takes_each_pixel_from_its_own_patch(size):
    def offsets(observed):
        zeros = np.zeros(len(observed.patches), np.float32)
        return Posterior(zeros[:, None] + np.arange(size * size, dtype=np.float32), zeros, zeros)

    found = assemble(
        offsets, Planes(np.zeros((40, 40), np.float32)), Layout(size, centres=True), Executor()
    ).mean
    within = np.arange(40) - (np.arange(40) - size // 2).clip(0, 40 - size)
    assert np.allclose(found, within[:, None] * size + within, atol=0.01)


@pytest.mark.parametrize(
    ("clean", "noise", "missing"),
    [
        pytest.param(PAGE[:64, :72], GAUSSIAN, 0, id="gaussian"),
        pytest.param(PAGE[:48, :56], Noise(gain=60, peak=255), 0, id="poisson"),
        pytest.param(PAGE[:48, :56], GAUSSIAN, 0.4, id="mask"),
        pytest.param(COLOUR, GAUSSIAN, 0, id="colour"),
    ],
)
def test_tile_size_and_jobs_do_not_change_the_result(clean, noise, missing):
    image = (noise.simulate(clean, np.random.default_rng(0)) / 255).astype(np.float32)
    index = builtin_index() if clean is COLOUR else text_index()

    def run(**executor):
        return restored_by(
            Executor(**executor), image, index, noise.normalised(), holes(image.shape, missing)
        )

    whole, tiled, threaded = run(), run(tile_values=25_000), run(tile_values=25_000, jobs=3)
    assert np.array_equal(tiled.mean, threaded.mean)
    assert np.array_equal(tiled.deviation, threaded.deviation)
    assert rms(tiled.mean, whole.mean) < 0.05 / 255
    assert rms(whole.mean, clean / 255) < 0.8 * rms(image, clean / 255)


def test_neither_jobs_nor_earlier_images_change_a_large_result():
    image = noisy(data.coins()[:280, :280], 25)
    first = restore(image, None, GAUSSIAN, jobs=1)
    restore(noisy(PAGE, 9), None, Noise(sigma=9))
    assert np.array_equal(restore(image, None, GAUSSIAN, jobs=3).image, first.image)


def test_whitening_pays_under_correlated_noise():
    noise = replace(GAUSSIAN, correlation_x=(0.6, 0.15), correlation_y=(0.6, 0.15))
    image = noise.simulate(PHOTO, np.random.default_rng(0))
    told, white = (rms(restore(image, None, model).image, PHOTO) for model in (noise, GAUSSIAN))
    assert told < 0.85 * white


def test_the_second_pass_pays_on_a_photograph(monkeypatch):
    both = error(PHOTO, None)
    monkeypatch.setitem(SCHEDULES, "white:default", ())
    assert both < 0.99 * error(PHOTO, None)


def test_own_examples_beat_the_built_in_ones():
    assert error(PAGE, text_index()) < 0.75 * error(PAGE, None)


def test_more_effort_gives_less_error_on_a_page():
    fast, default, best = (error(PAGE, text_index(), effort=effort) for effort in EFFORTS)
    # The default already finds these letters, so `best` is level with it to within 0.05 dB, or better.
    assert best / 1.005 < default < fast < 15


def test_more_effort_gives_less_error_on_photographs():
    photographs = [PHOTO, data.moon()[100:228, 100:228], data.page()[:128, :128]]
    # The order holds on average: on one picture, neighbouring efforts can swap by under 0.1 dB.
    fast, default, best = (np.mean([error(clean, None, effort=e) for clean in photographs]) for e in EFFORTS)
    assert best < default < fast < 15


def test_a_wider_stride_is_coarser_and_still_covers_the_image():
    dense, sparse, widest = (error(PAGE[:64, :64], text_index(), stride=stride) for stride in (1, 4, 32))
    assert dense < sparse < widest < 20


def test_central_pixels_restore_less_well_than_whole_patches():
    whole, central = (error(PAGE[:64, :64], text_index(), estimate=kind) for kind in ("patch", "center"))
    assert whole < central < 17


@pytest.mark.parametrize(
    ("clean", "noise"),
    [
        pytest.param(PHOTO, Noise(sigma=10), id="sigma 10"),
        pytest.param(PHOTO, Noise(sigma=25), id="sigma 25"),
        pytest.param(PHOTO, Noise(sigma=50), id="sigma 50"),
        pytest.param(PHOTO, Noise(gain=8), id="poisson"),
        pytest.param(COLOUR, Noise(sigma=25), id="colour"),
    ],
)
def test_the_uncertainty_covers_the_errors_of_a_photograph(clean, noise):
    result = restore(noise.simulate(clean, np.random.default_rng(0)), None, noise)
    assert 0.9 <= np.mean(np.abs(result.image - clean) < 1.96 * result.uncertainty) <= 0.98
