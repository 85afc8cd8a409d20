"""The planes of a stack inform each other, and only where they should."""

import gc
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pictures import COLOUR, PHOTO, holes, noisy, rms, text_index
from scipy import ndimage
from skimage import data

from snis_cli import Noise, RestoreSettings, SettingsError, SnisError, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.index.store import builtin_index
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.pipeline import prepare
from snis_cli.restoration.stacks.slabs import DEPTH, MARGIN, Run, runs_of

SIGMA = 20
NOISE = Noise(sigma=SIGMA, peak=255)
SCENE = PHOTO[:48, :48] * 1.0
OTHER = data.camera()[100:148, 200:248] * 1.0


def still(count, scene=SCENE):
    return np.stack([scene] * count)


def restored(stack, noise=NOISE, index=None, axes="TYX", mask=None, jobs=1, **settings):
    return restore(stack, index, noise, mask=mask, axes=axes, settings=RestoreSettings(**settings), jobs=jobs)


def gains(observed, clean, noise=NOISE, **given):
    """Of each plane over `apart`, in dB."""
    ours, apart = (restored(observed, noise, planes=mode, **given).image for mode in ("auto", "apart"))
    return np.array(
        [
            20 * np.log10((rms(b, x) + 0.01) / (rms(a, x) + 0.01))
            for a, b, x in zip(ours, apart, clean, strict=True)
        ]
    )


def slabs(stack, noise=NOISE):
    def prepared(number, given, others):
        return prepare(
            stack[number],
            builtin_index(),
            given,
            settings=RestoreSettings(),
            others=list(stack[list(others)]),
        )

    run = Run(range(len(stack)), lambda number: (stack[number], None), prepared, noise)
    return [slab for chunk in run.chunks for slab in run.slabs(chunk)]


def panned(count):
    return np.stack([ndimage.shift(PHOTO * 1.0, (0.6 * at, -2.3 * at))[30:78, :48] for at in range(count)])


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
def test_a_still_gains_at_every_effort(effort):
    assert gains(noisy(still(6), SIGMA), still(6), effort=effort).min() > 1.5


@pytest.mark.parametrize(("clean", "axes"), [(panned(8), "TYX"), (still(8, COLOUR[:40, :40] * 1.0), "ZYXS")])
def test_motion_and_colour_gain(clean, axes):
    assert gains(noisy(clean, SIGMA), clean, axes=axes).mean() > 1.5


@pytest.mark.parametrize("clean", [still(8), panned(8), still(6, COLOUR[:32, :32] * 1.0)])
def test_the_interval_covers(clean):
    result = restored(noisy(clean, SIGMA), axes="TYXS"[: clean.ndim])
    assert 0.9 < np.mean(np.abs(result.image - clean) < 1.96 * result.uncertainty) < 0.985


@cache
def without_flash():
    observed = noisy(still(10, PHOTO[:64, :64] * 0.5), SIGMA)
    return observed, restored(observed).image


@pytest.mark.parametrize(
    ("radius", "sigmas", "frame"),
    [
        (0, 8, 4),
        (1.5, 4, 5),
        (3, 2, 4),
        (3, 8, 0),
        (6, 1.2, 6),
        (6, -3, 3),
        (12, 0.7, 4),
        (12, 5, 9),
        (99, 1, 5),
    ],
)
def test_a_flash_stays_in_its_frame_at_its_strength(radius, sigmas, frame):
    observed, plain = without_flash()
    spot, flashed = np.hypot(*np.ogrid[-30:34, -33:31]) <= radius, observed.copy()
    flashed[frame, spot] += sigmas * SIGMA
    trace = (restored(flashed).image - plain)[:, spot].mean(axis=1) / (sigmas * SIGMA)
    assert 0.8 < trace[frame] < 1.15
    assert np.abs(np.delete(trace, frame)).max() < 0.1


def test_a_cut_and_a_blank_plane_spoil_nothing():
    clean = np.concatenate(
        [still(4), still(2, OTHER), still(1, 0 * SCENE), still(3, OTHER), still(1, 0 * SCENE)]
    )
    observed = noisy(clean, SIGMA)
    observed[6] = 0
    assert [slab.seen for slab in slabs(observed)] == [(0, 1, 2, 3), (4, 5), (6,), (7, 8, 9), (10,)]
    assert gains(observed, clean).min() >= 0


@pytest.mark.parametrize("order", [[0, 0, 0, 0], [0, 0, 1, 1, 2, 2], [0, 1, 2, 0, 1, 2]])
def test_repeated_noise_does_not_pass_for_detail(order):
    assert gains(noisy(still(3), SIGMA)[order], still(len(order))).min() >= 0


@pytest.mark.parametrize("kept", [0.2, 0.3, 0.6])
def test_noise_that_lingers_does_no_harm(kept):
    errors = noisy(np.zeros((8, 48, 48)), SIGMA)
    for at in range(1, 8):
        errors[at] = kept * errors[at - 1] + np.sqrt(1 - kept**2) * errors[at]
    assert gains(still(8) + errors, still(8)).mean() >= 0


@pytest.mark.parametrize("examples", [False, True])
def test_unrelated_pages_are_no_worse(examples):
    clean = np.stack([text_page(30 + seed, (64, 64)) for seed in range(5)]) * 1.0
    assert gains(noisy(clean, SIGMA), clean, index=text_index() if examples else None).min() > -0.05


def test_apart_and_channels_equal_each_plane_alone():
    observed = noisy(still(3), SIGMA)
    alone = np.stack([restore(plane, jobs=1).image for plane in observed])
    np.testing.assert_array_equal(restored(observed, None, planes="apart").image, alone)
    np.testing.assert_array_equal(restored(observed, None, axes="CYX").image, alone)


def test_each_channel_is_a_stack_of_its_own():
    observed = noisy(np.stack([still(3), still(3, OTHER)], axis=1), SIGMA)
    both = restored(observed, axes="TCYX").image
    np.testing.assert_array_equal(both[:, 1], restored(observed[:, 1]).image)
    assert runs_of((2, 3), "CT", "together") == [range(3), range(3, 6)]


def test_a_long_stack_has_one_noise_and_shallow_slabs():
    found = slabs(noisy(still(45), SIGMA), None)
    assert [number for slab in found for number in slab.kept] == list(range(45))
    assert len(found) == 4
    assert max(len(slab.seen) for slab in found) <= DEPTH + 2 * MARGIN
    assert all(slab.prepared.noise == found[0].prepared.noise for slab in found)


@pytest.mark.parametrize("noise", [None, Noise(kind="poisson")])
def test_a_bleaching_series_gains_and_keeps_its_light(noise):
    clean = still(12) * np.geomspace(0.25, 0.06, 12)[:, None, None]
    observed = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    gained = gains(observed, clean, noise)
    assert gained.min() > -0.1
    assert gained.mean() > 1
    light = restored(observed, noise).image.mean(axis=(1, 2))
    np.testing.assert_allclose(light, observed.mean(axis=(1, 2)), rtol=0.015)


def test_masks_and_nan_in_some_planes():
    observed, mask = noisy(still(7), SIGMA), np.zeros((7, 48, 48), bool)
    mask[1], mask[4, 10:20, 20:30] = holes((48, 48), 0.3), True
    observed[mask], observed[2, 30:36] = 1e4, np.nan
    gained = gains(observed, still(7), mask=mask)
    assert gained.min() >= 0
    assert gained.mean() > 1.5


def test_jobs_change_nothing():
    observed = noisy(still(4, np.tile(SCENE[:24], 5)), SIGMA)
    one, two = (restored(observed, jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(one.image, two.image)
    np.testing.assert_array_equal(one.uncertainty, two.uncertainty)


@pytest.mark.parametrize("shape", [(1, 20, 20), (5, 1, 1), (5, 3, 40), (3, 12, 12)])
def test_tiny_stacks_come_back(shape):
    observed = noisy(np.full(shape, 100.0), SIGMA)
    result = restored(observed, planes="together").image
    assert result.shape == shape
    assert rms(result, 100) <= rms(observed, 100) + 1e-3


@pytest.mark.parametrize("axes", ["YX", "TZYX", "XYT", "WYX", "YXS", "TYZ", "", 3])
def test_bad_axes_get_one_line(axes):
    with pytest.raises(SettingsError, match=r"^axes [^\n]*$"):
        restored(still(2), axes=axes)


@pytest.mark.parametrize(
    ("stack", "mask", "words"),
    [(still(2)[:0], None, "no planes"), (still(2), np.zeros((3, 48, 48)), "mask is")],
)
def test_bad_stacks_get_one_line(stack, mask, words):
    with pytest.raises(SnisError, match=words):
        restored(stack, mask=mask)


def test_a_texture_that_stays_is_not_taken_for_noise():
    clean = still(8, noisy(SCENE, 12, seed=5))
    result = restored(noisy(clean, 8), None)
    assert result.noise.sigma == pytest.approx(8, rel=0.15)
    assert rms(result.image, clean) < 5


def test_a_finished_slab_is_freed_at_once():
    gc.collect()
    gc.disable()
    try:
        restored(noisy(still(3), SIGMA))
        held = [each for each in gc.get_objects() if type(each) is Observation and each.values.shape[1] == 3]
    finally:
        gc.enable()
    assert not held


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[3] / "docs/stacks.md").read_text()
    exec(page.split("```python\n")[1].split("```")[0], {})


def camera(light, rng):
    """Offset 100, gain 4, read noise 3."""
    return 100 + 4 * rng.poisson(light / 4) + rng.normal(0, 3, light.shape)


@pytest.mark.parametrize("dark", [0.2, 0.02])
def test_a_fading_stack_keeps_each_mean_and_its_decay_time(dark):
    frames = np.arange(22)
    light = (dark + (SCENE > 120)) * 80 * np.exp(-frames / 20)[:, None, None]
    observed = camera(light, np.random.default_rng(0))
    result = restored(observed, None, effort="fast").image
    np.testing.assert_allclose(result.mean(axis=(1, 2)), observed.mean(axis=(1, 2)), atol=0.01)
    trace = result[:, SCENE > 120].mean(axis=1) - 100
    assert -1 / np.polyfit(frames, np.log(trace), 1)[0] == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("order", [1, 3])
def test_a_registered_stack_is_one_slab_and_beats_a_gaussian(order):
    rng = np.random.default_rng(order)
    clean = still(10, ndimage.gaussian_filter(PHOTO[:64, :64] * 1.0, 1.5))
    moves = rng.uniform(-0.5, 0.5, (10, 2))
    errors = [ndimage.shift(rng.normal(0, SIGMA, (64, 64)), by, order=order, mode="reflect") for by in moves]
    observed = clean + errors
    assert len(slabs(observed, None)) == 1
    smoothed = ndimage.gaussian_filter(observed, (1.5, 0.7, 0.7))
    assert rms(restored(observed, None).image, clean) < rms(smoothed, clean)


def test_a_dark_background_does_not_lower_the_gain():
    light = still(8, 5 + 80 * ndimage.gaussian_filter((PHOTO[:96, :96] > 170) * 1.0, 1))
    noise = slabs(camera(light, np.random.default_rng(0)).round(), None)[0].prepared.noise
    assert noise.variance(np.array(150.0)) == pytest.approx(4 * 50 + 9, rel=0.15)


def test_planes_of_unlike_white_noise_stay_apart():
    sigmas = np.array([5, 5, 5, 20, 20, 20, 5, 5])[:, None, None]
    found = slabs(still(8) + sigmas * noisy(np.zeros((8, 48, 48)), 1), None)
    assert [slab.seen for slab in found] == [(0, 1, 2), (3, 4, 5), (6, 7)]


@pytest.mark.parametrize(("count", "effort"), [(2, "default"), (3, "default"), (3, "best"), (5, "fast")])
def test_a_featureless_stack_is_no_worse_than_apart(count, effort):
    errors = noisy(np.zeros((count, 64, 64)), SIGMA)
    observed = 100 + errors - errors.mean(axis=(1, 2), keepdims=True)  # A stack keeps the error of its means.
    ours, apart = (restored(observed, planes=mode, effort=effort) for mode in ("auto", "apart"))
    assert rms(ours.image, 100) < rms(apart.image, 100)


@pytest.mark.parametrize("fade", [0, 0.25], ids=["at the border", "in a fade"])
def test_noise_is_not_taken_for_a_flash(fade):
    clean = 100 - fade * SIGMA * np.arange(2)[:, None, None] * np.ones((48, 48))
    for seed in range(6):
        observed = clean + np.random.default_rng(seed).normal(0, SIGMA, clean.shape)
        assert gains(observed, clean).mean() > 0


def test_a_featureless_stack_gets_no_flashes():
    """Among so many pixels, some patch of noise often stands out by 4.5 sigma."""
    observed = 100 + np.random.default_rng(3).normal(0, SIGMA, (12, 96, 96))
    assert np.abs(restored(observed).image - 100).max() < 0.5 * SIGMA


def test_a_featureless_stack_whose_noise_fades_is_no_worse_than_apart():
    light = 200 * np.exp(-np.arange(12) / 15)[:, None, None] * np.ones((64, 64))
    assert gains(camera(light, np.random.default_rng(4)), 100 + light, None).min() > -0.1


@pytest.mark.parametrize("order", [1, -1])
def test_counts_that_fade_or_rise_fast_keep_their_gain_and_their_brightest_plane(order):
    light = (PHOTO[:64, :64] / 255) ** 3 * 100 * np.exp(-0.3 * np.arange(16))[::order, None, None]
    counts, brightest = np.random.default_rng(0).poisson(light).astype(np.uint16), (order - 1) // 2
    result, alone = restored(counts, None), restore(counts[brightest], jobs=1).image
    assert result.noise.gain == 1
    assert rms(result.image[brightest], light[brightest]) < 1.05 * rms(alone, light[brightest])


@pytest.mark.parametrize(("step", "nodata"), [(1, None), (1, 0), (4, None)])
def test_the_zeros_that_registration_leaves_are_outside_the_picture(step, nodata):
    light = still(5, 5 + PHOTO[:64, :64] / 4)
    inside = np.stack([ndimage.shift(np.ones((64, 64)), step * at, order=0) > 0 for at in range(-2, 3)])
    whole = (100 + np.random.default_rng(0).poisson(light)).astype(np.uint16)
    framed, plain = (restored(each, None, nodata=nodata).image for each in (whole * inside, whole))
    assert not framed[~inside].any()
    assert rms(framed[inside], 100 + light[inside]) < 1.1 * rms(plain[inside], 100 + light[inside])


@pytest.mark.parametrize(("photons", "flash"), [(0.05, 0), (40, 0), (0, 60)])
def test_darkness_is_not_taken_for_those_zeros(photons, flash):
    light = still(5, photons * np.exp(-(np.hypot(*np.ogrid[-24:24, -24:24]) ** 2) / 60) + 0.02)
    light[2, :24, :24] += flash
    found = slabs(np.random.default_rng(0).poisson(light), Noise(kind="poisson"))
    assert all(slab.prepared.damage.nodata is None for slab in found)


def test_a_faint_spot_that_stays_is_not_taken_for_featureless(monkeypatch):
    spot = np.hypot(*np.ogrid[-32:32, -32:32]) <= 6
    observed = noisy(still(10, 100 + 0.3 * SIGMA * spot), SIGMA)
    height = restored(observed).image[:, spot].mean() - 100
    monkeypatch.setattr("snis_cli.restoration.passes.temporal._calm", lambda *_: None)
    assert height > 0.9 * (restored(observed).image[:, spot].mean() - 100) > 2


def test_a_stack_has_the_warnings_of_its_planes(monkeypatch):
    monkeypatch.setattr("snis_cli.restoration.pipeline.UNSURE", 1.1)
    observed = noisy(still(4), SIGMA)
    single, stack = restore(observed[0], jobs=1), restored(observed, None, effort="fast")
    assert single.warnings and stack.warnings == single.warnings
    assert stack.confidence == pytest.approx(single.confidence, abs=0.2)
