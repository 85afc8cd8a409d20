"""The built-in print, on pages in a font that it lacks."""

import io

import numpy as np
import pytest
from pictures import PHOTO, noisy, rms
from PIL import Image
from scipy import ndimage

from snis_cli import Noise, RestoreSettings, SettingsError, open_index, restore
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.index import store
from snis_cli.index.describe import verify
from snis_cli.restoration.pages.prepare import INVENTED


def page(side=96, size=20):
    """Reduced, as a scan is."""
    return np.array(Image.fromarray(text_page(3, (3 * side, 3 * side), 3 * size)).reduce(3))


def both(image, **settings):
    indexes = None, open_index("builtin:photographs")
    return [restore(image, each, settings=RestoreSettings(**settings), jobs=1) for each in indexes]


def chosen(result):
    return result.plan["examples"]["builtin"]


def test_noise_goes_better_than_with_photographs_and_the_estimate_pastes_back():
    image = noisy(page(), 35)
    auto, photographs = both(image)
    assert (chosen(auto)["name"], chosen(photographs)["name"]) == ("print", "photographs")
    assert auto.plan["examples"]["source"] == "built-in" and not auto.warnings
    assert rms(auto.image, page()) < 0.9 * rms(photographs.image, page())
    assert np.array_equal(restore(image, noise=auto.noise, jobs=1).image, auto.image)


def test_the_print_turns_with_the_page():
    upright, sideways = (restore(np.rot90(noisy(page(), 35), turns), jobs=1) for turns in (0, 1))
    assert (chosen(upright)["turns"], chosen(sideways)["turns"]) == (0, 1)
    assert rms(sideways.image, np.rot90(page())) < 1.03 * rms(upright.image, page())


def test_a_soft_grey_scan_stays_soft_and_grey():
    clean = 40 + 0.7 * ndimage.gaussian_filter(page() * 1.0, 0.8)
    auto, photographs = both(noisy(clean, 15))
    assert 0.5 <= chosen(auto)["softness"] <= 1.1
    assert rms(auto.image, clean) < 0.9 * rms(photographs.image, clean)


def test_a_jpeg_is_restored_from_jpegs_of_its_quality():
    Image.fromarray(page()).save(file := io.BytesIO(), "JPEG", quality=25)
    image = np.array(Image.open(file))
    result = restore(image, jobs=1)
    assert chosen(result)["jpeg"] == (25, 0, 255)
    assert rms(result.image.clip(0, 255), page()) < 0.85 * rms(image, page())


def test_letters_that_may_be_invented_are_said_to_be():
    for size, warned in ((11, True), (32, False)):
        image = noisy(ndimage.gaussian_filter(page(size=size) * 1.0, 1.6), 4)
        result = restore(
            image,
            open_index("builtin:print"),
            Noise(sigma=4, peak=255),
            settings=RestoreSettings(blur=1.6),
            jobs=1,
        )
        assert (INVENTED in result.warnings) == warned


def test_a_photograph_on_a_page_is_restored_as_one():
    clean, inner = page(192), np.s_[56:136, 56:136]
    clean[48:144, 48:144] = PHOTO[:96, :96]
    auto = restore(noisy(clean, 25), jobs=1)
    told = Noise(sigma=auto.noise.sigma)
    photographs = restore(noisy(clean, 25), open_index("builtin:photographs"), told, jobs=1)
    assert chosen(auto)["name"] == "print"
    assert np.allclose(auto.image[inner], photographs.image[inner], atol=0.01)
    assert rms(auto.image, clean) < rms(photographs.image, clean)
    assert np.array_equal(restore(noisy(clean, 25), noise=auto.noise, jobs=1).image, auto.image)


def test_a_jpeg_page_with_a_photograph_pastes_back():
    clean = page(160)
    clean[48:112, 48:112] = PHOTO[:64, :64]
    Image.fromarray(clean).save(file := io.BytesIO(), "JPEG", quality=25)
    first = restore(image := np.array(Image.open(file)), jobs=1)
    assert chosen(first)["jpeg"]
    assert np.array_equal(restore(image, noise=first.noise, jobs=1).image, first.image)


def test_a_photograph_never_opens_the_print(monkeypatch):
    monkeypatch.setattr("snis_cli.restoration.pages.fit.scanned", pytest.fail)
    auto, photographs = both(noisy(PHOTO, 20))
    assert np.array_equal(auto.image, photographs.image)


def test_print_that_is_asked_for_is_used_whatever_the_picture():
    result = restore(noisy(PHOTO[:32, :32], 20), open_index("builtin:print"), Noise(sigma=20), jobs=1)
    assert chosen(result)["name"] == "print"
    with pytest.raises(SettingsError, match=r"builtin:print, or \./builtin:text"):
        open_index("builtin:text")


@pytest.mark.parametrize("name", ["print", "worn"])
def test_the_shipped_indexes_are_sound(name):
    verify(store.builtin_index(name))


def test_blurred_print_on_grey_paper_gets_its_ink_and_paper():
    clean = 35 + 190 / 255 * page(128)
    image = noisy(ndimage.gaussian_filter(clean, 2), 5).round().astype(np.uint8)
    result = restore(image, settings=RestoreSettings(blur=2), jobs=1)
    assert chosen(result)["name"] == "print" and abs(result.noise.peak - 225) < 4
    assert rms(result.image, clean) < 0.65 * rms(image, clean)
