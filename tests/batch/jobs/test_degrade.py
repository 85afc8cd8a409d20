import hashlib
import tracemalloc

import numpy as np
import pytest
import tifffile
from cli.harness import read, snis, write
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin
from scipy.ndimage import gaussian_filter

from snis_cli.damage import bands
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator


def in_bands(damage, clean, pixels=1, white=255):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bands, "BAND_PIXELS", pixels)
        parts = list(bands.simulate_bands(damage, clean, np.random.default_rng(0), white))
    assert len(parts) > 1
    return np.concatenate(parts)


def test_a_seed_gives_the_pixels_that_it_always_has():
    clean = write("a.tif", np.arange(600, dtype=np.float32).reshape(20, 30))
    snis("degrade a.tif -o b.tif --sigma 3 --seed 5 --keep 0.7 --mask-out m.png")
    digest = int.from_bytes(hashlib.sha256(b"a.tif" + clean.tobytes()).digest())
    mask, noise = (np.random.default_rng([5, stream, digest]) for stream in (0, 1))
    noisy = (clean + noise.normal(0, 3, clean.shape)).astype(np.float32)
    assert np.array_equal(read("b.tif"), np.where(mask.random(clean.shape) >= 0.7, 0, noisy))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.floats(0, 9), st.integers(1, 5), st.integers(0, 70), st.booleans())
def test_blur_and_downscaling_do_not_show_the_cuts(blur, factor, more, colour):
    clean = np.random.default_rng(0).random((65 * factor + more, 41, 3)[: 2 + colour])
    found = in_bands(Damage(Noise("none"), operator=Operator(blur, factor=factor)), clean)
    height, width = (side // factor for side in clean.shape[:2])
    blurred = gaussian_filter(clean, blur, axes=(0, 1))[: height * factor, : width * factor]
    expected = blurred.reshape(height, factor, width, factor, *clean.shape[2:]).mean(axis=(1, 3))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("colour", [False, True])
def test_correlated_noise_keeps_its_strength_and_its_correlation_in_every_row(colour):
    noise = Noise(sigma=2, peak=50, black=10, correlation_y=(0.45,), field=((1,), (3,)))
    shape = (300, 1500, 3) if colour else (300, 4500)
    errors = in_bands(Damage(noise), np.full(shape, 255.0), 100 * shape[1]).reshape(300, -1) - 50
    errors /= 2 * (1 + 2 * (np.arange(300)[:, None] + 0.5) / 300)
    np.testing.assert_allclose(errors.std(axis=1), 1, atol=0.05)
    np.testing.assert_allclose((errors[1:] * errors[:-1]).mean(axis=1), 0.45, atol=0.07)


@pytest.mark.parametrize("flags", ["--sigma 9 --blur 1 --downscale 2", "--noise poisson --peak 30"])
def test_a_large_plane_is_never_held_whole_and_gets_the_same_pixels(flags, monkeypatch):
    plane = write("a.tif", np.random.default_rng(0).random((6000, 400)))
    words = f"degrade a.tif --dtype uint8 --keep 0.9 {flags}"
    monkeypatch.setattr(bands, "BAND_PIXELS", plane.size)
    snis(f"{words} -o whole.tif --mask-out whole.png")
    monkeypatch.setattr(bands, "BAND_PIXELS", 50_000)
    monkeypatch.setattr("snis_cli.imagefile.uncompressed.HELD_BYTES", 50_000)
    tracemalloc.start()
    snis(f"{words} -o banded.tif --mask-out banded.png")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plane.nbytes
    assert np.array_equal(read("banded.tif"), read("whole.tif"))
    assert np.array_equal(read("banded.png"), read("whole.png"))


def test_no_data_takes_no_noise_and_is_not_blurred_into_the_picture():
    clean = np.full((30, 40), 100, np.float32)
    clean[:, :4] = -9999
    tifffile.imwrite("a.tif", clean, extratags=[(42113, "s", 0, "-9999", True)])
    snis("degrade a.tif -o b.tif --sigma 1 --blur 2")
    assert (read("b.tif")[:, :4] == -9999).all() and 0.9 < (read("b.tif")[:, 4:] - 100).std() < 1.1


def test_what_the_output_cannot_keep_is_named():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    Image.new("L", (9, 9), 128).save("a.png", pnginfo=chunks)
    assert "dropped" in snis("degrade a.png -o b.bmp --sigma 1").err
    assert "dropped" not in snis("degrade a.png -o b.png --sigma 1").err
