"""The estimator's parts: the weights file, the cells, and JPEG's table."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import PHOTO, holes, noisy
from PIL import Image
from skimage import data

from snis_cli import Noise, RestoreSettings, SnisError, restore
from snis_cli.diagnosis import diagnose
from snis_cli.diagnosis.estimator import network
from snis_cli.diagnosis.estimator.cells import SIDE, cells_of
from snis_cli.diagnosis.estimator.jpeg import quantisation_of


@pytest.fixture
def other_weights(tmp_path, monkeypatch):
    whole = network.WEIGHTS.read_bytes()
    monkeypatch.setattr(network, "WEIGHTS", tmp_path / "weights.npz")
    network.shipped_network.cache_clear()
    yield whole
    network.shipped_network.cache_clear()


def another_archive(whole):
    np.savez(file := io.BytesIO(), other=np.zeros(3))
    return file.getvalue()


DAMAGES = {
    "empty": lambda whole: b"",
    "cut short": lambda whole: whole[: len(whole) // 2],
    "one bit": lambda whole: whole[:900_000] + bytes([whole[900_000] ^ 1]) + whole[900_001:],
    "a pointer to a large file": lambda whole: b"version 1\noid sha256:00\nsize 2200000\n",
    "another archive": another_archive,
}


@pytest.mark.parametrize("damage", [None, *DAMAGES])
def test_bad_weights_get_one_line_whose_advice_works(other_weights, damage):
    if damage:
        network.WEIGHTS.write_bytes(DAMAGES[damage](other_weights))
    image = noisy(PHOTO[:40, :40], 10)
    with pytest.raises(
        SnisError, match=f"weights.npz.*{'damaged' if damage else 'missing'}.*--sigma"
    ) as caught:
        restore(image)
    assert "\n" not in str(caught.value)
    assert restore(image, None, Noise(sigma=10)).changed


def test_the_weights_are_small():
    assert network.WEIGHTS.stat().st_size < 3_000_000


@pytest.mark.parametrize("flags", [{}, {"blur": "auto"}, {"despeckle": True}])
def test_the_noise_is_estimated_once(monkeypatch, flags):
    calls, estimate = [], diagnose.estimate_noise
    monkeypatch.setattr(diagnose, "estimate_noise", lambda *a, **k: calls.append(1) or estimate(*a, **k))
    restore(noisy(PHOTO[:48, :48], 10), settings=RestoreSettings(effort="fast", **flags), jobs=1)
    assert len(calls) == 1


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 90), st.integers(1, 90), st.sampled_from([0, 0.1, 0.5, 0.9]))
def test_cells_hold_the_known_pixels_and_no_others(height, width, missing):
    image, known = noisy(np.zeros((1, height, width)), 1), ~holes((height, width), missing)
    cells = cells_of(np.where(known, image, np.nan), known)
    if cells is None:
        assert known.sum() < SIDE**2
        return
    seen = known.take(cells.pixels)
    stored = cells.origin + cells.spread * cells.values[0]
    np.testing.assert_allclose(stored[seen], image.take(cells.pixels)[seen], atol=1e-5)
    assert np.isfinite(cells.values).all() and np.isfinite(cells.binned).all()


@pytest.mark.parametrize("corner", [(0, 0), (3, 5)])
@pytest.mark.parametrize("quality", [30, 60, 90])
@pytest.mark.parametrize("picture", [data.gravel(), data.astronaut()], ids=["grey", "colour"])
def test_the_table_read_from_the_pixels_is_the_files(picture, quality, corner):
    Image.fromarray(picture[:320, :320]).save(file := io.BytesIO(), "jpeg", quality=quality)
    saved = Image.open(file)
    image = np.moveaxis(np.atleast_3d(np.array(saved)), 2, 0)[:, corner[0] :, corner[1] :]
    steps, coarse = quantisation_of(image, np.ones(image.shape[1:], bool))[0], np.s_[1:3, :3]
    assert steps[coarse].tolist() == np.reshape(saved.quantization[0], (8, 8))[coarse].tolist()


def test_a_picture_that_was_never_compressed_shows_no_table():
    image = noisy(data.camera()[None, :256, :256], 5).round()
    assert np.count_nonzero(quantisation_of(image, np.ones((256, 256), bool))[0].ravel()[1:]) <= 2
