"""Examples are learnt from noisy images, and no image is restored from its own noise."""

import weakref
from functools import cache

import numpy as np
import pytest
from pictures import PAGE, PHOTO, grain, noisy, rms, text_index
from skimage import data

from snis_cli import IndexSettings, Noise, SettingsError, build_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.index.describe import describe, evident_noise
from snis_cli.index.schema import from_arrays, to_arrays

SMALL = IndexSettings((8,), max_patches=20_000)
NOISE = Noise(sigma=30, peak=255)
PAGES = [text_page(seed, (80, 80)) for seed in range(6)]
FOLDER = [noisy(page, 30, seed) for seed, page in enumerate(PAGES)]


def without(index, image):
    return index.without_sources(tuple(index.provenance.learnt_from(image)))


@cache
def learnt():
    return from_arrays(*to_arrays(build_index([*FOLDER, FOLDER[0]], SMALL, noisy=NOISE, jobs=1)))


def test_learnt_examples_beat_the_built_in_ones():
    image = noisy(PAGE, 30, 9)
    own, builtin = (restore(image, index, NOISE).image.clip(0, 255) for index in (learnt(), None))
    assert rms(own, PAGE) < 0.9 * rms(builtin, PAGE)
    facts = describe(learnt())
    assert [facts[key] for key in ("made_from", "images", "noisy_images", "rounds")] == ["noisy", 6, 6, 2]


def test_an_image_loses_its_own_examples_and_no_others():
    index = learnt()
    assert without(index, PAGE) is index
    assert without(text_index(), text_page(0, (128, 128))).patch_sets is text_index().patch_sets
    crops = index.crops
    errors = [rms(index.atlas.values()[crops.window(crop)] * 255, PAGES[2]) for crop in range(len(crops))]
    patch_set, others = index.patch_sets[0], without(index, FOLDER[2]).patch_sets[0]
    assert np.array_equal(
        others.corners, patch_set.corners[index.crop_numbers[patch_set.corners] != np.argmin(errors)]
    )
    assert others.cluster_starts[-1] == len(others.corners) < len(patch_set.corners)


def test_an_index_of_one_image_has_nothing_else_for_it():
    image = FOLDER[0][:24, :24]
    assert without(alone := build_index([image], SMALL, noisy=NOISE), image) is None
    assert restore(image, alone, NOISE).plan["examples"]["source"] == "built-in"


def test_jobs_do_not_matter_and_progress_rises_to_its_end():
    images, steps = [image[:32, :32] for image in FOLDER[:3]], []
    first = build_index(images, SMALL, noisy=True, jobs=1, progress=lambda *step: steps.append(step))
    assert np.array_equal(first.atlas.codes, build_index(images, SMALL, noisy=True, jobs=3).atlas.codes)
    assert steps == sorted(steps) and steps[0] == (1, 9) and steps[-1] == (9, 9)


def test_only_a_sample_of_a_large_folder_is_kept(monkeypatch):
    monkeypatch.setattr("snis_cli.restoration.learn.MOST_PIXELS", 3 * 24 * 24)
    alive = []

    def images():
        for seed in range(200):
            assert sum(image() is not None for image in alive) <= 2
            alive.append(weakref.ref(image := noisy(PHOTO[:24, :24], 30, seed)))
            yield image

    index = build_index(images(), SMALL, noisy=NOISE, jobs=1)
    assert (index.images, len(index.crops)) == (200, 3)


def test_photon_counts_are_learnt_on_the_scale_of_their_peak():
    noise = Noise("poisson", peak=20)
    images = [noise.simulate(PHOTO[:48, at : at + 48], np.random.default_rng(at)) for at in (0, 48)]
    index = build_index(images, SMALL, noisy=noise, jobs=1)
    assert index.white == 20
    values = index.atlas.values()[index.crop_numbers.reshape(index.atlas.codes.shape) >= 0]
    assert values.mean() == pytest.approx(np.mean(images) / 20, rel=0.05)


def test_noisy_images_have_no_twins():
    with pytest.raises(SettingsError, match="contradict"):
        build_index(FOLDER, noisy=True, damaged=FOLDER)


def test_plain_noise_is_told_from_texture():
    def found(image):
        return evident_noise(
            build_index([image], IndexSettings((8,), clusters=9, max_patches=15_000), jobs=1)
        )

    assert found(noisy(PHOTO, 12).astype(np.float32)) == pytest.approx(12, rel=0.2)
    assert found(grain(0, (128, 128))) > 50
    assert [found(image) for image in (PAGE, PHOTO, data.grass()[:128, :128], data.gravel()[:128, :128])] == [
        None
    ] * 4
