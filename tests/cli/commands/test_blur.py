"""--blur, --psf, --upscale and --downscale, from files to files."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from cli.harness import clean, contents, read, refusal, rms, snis, write
from cli.test_docs import blocks
from PIL import Image
from scipy import ndimage

PSF = np.array([[0, 0, 9], [1, 20, 0], [0, 6, 0]], np.uint8)


def test_degrading_and_restoring_share_the_psf_and_the_resolution_comes_back():
    page = clean(shape=(48, 64))
    Image.fromarray(page).save("page.png", dpi=(300, 300))
    write("psf.png", PSF)
    snis("degrade page.png -o small.png --psf psf.png --downscale 2")
    more = "--uncertainty", "u.tif", "--preview", "p.png"
    expected = ndimage.convolve(page * 1.0, PSF / PSF.sum()).reshape(24, 2, 32, 2).mean(axis=(1, 3))
    assert np.abs(read("small.png") - expected).max() <= 0.501
    snis("restore small.png -o big.png --index index.h5 --psf psf.png --upscale 2", *more)
    assert rms(read("big.png"), page) < 0.7 * rms(np.kron(expected, np.ones((2, 2))), page)
    assert read("u.tif").shape == page.shape
    for name, dpi in (("small.png", 150), ("big.png", 300)):
        with Image.open(name) as image:
            assert image.info["dpi"] == pytest.approx((dpi, dpi), abs=0.1)


def test_the_estimated_blur_pastes_back():
    write("page.png", clean(shape=(64, 64)))
    snis("degrade page.png -o soft.png --blur 1.2 --sigma 3")
    said = snis("restore soft.png -o auto.png --index index.h5 --blur auto").err
    flag, width = said[said.index("--blur") :].split()[:2]
    snis("restore soft.png -o told.png --index index.h5", flag, width)
    assert float(width) == pytest.approx(1.2, rel=0.15)
    np.testing.assert_array_equal(read("auto.png"), read("told.png"))


@pytest.mark.parametrize("command", ["restore", "degrade"])
@pytest.mark.parametrize(
    "psf", [np.zeros((3, 3)), np.full((3, 3), np.nan), np.array([[1.0, -1.0]]), np.ones((50, 50))]
)
def test_a_bad_psf_is_named_in_one_line_and_nothing_is_written(command, psf):
    write("page.png", clean())
    write("point.tif", psf.astype(np.float32))
    before = contents(".")
    assert "point.tif" in refusal(f"{command} page.png -o out.png --psf point.tif --quiet", status=1)
    assert contents(".") == before


@pytest.mark.parametrize(
    "words",
    [
        "restore --blur 1 --psf page.png",
        "degrade --blur 1 --psf page.png",
        "restore --blur 17",
        "restore --blur nan",
        "degrade --blur -1",
        "restore --upscale 9",
        "degrade --downscale 0",
        "restore --blur 1 --method exact",
        "restore --psf page.png --method uniform",
    ],
)
def test_flags_that_cannot_be_met_are_usage_errors(words):
    write("page.png", clean())
    assert words.split()[1] in refusal(f"{words} page.png -o out.png")
    assert not Path("out.png").exists()


def test_the_recipes_work():
    write("clean/example.png", clean(1, (48, 48)))
    write("truth/page.png", clean(2, (32, 32)))
    write("psf.png", PSF)
    for folder, twin in (("clean/example.png", "stained/example.png"), ("truth/page.png", "pages/page.png")):
        write(twin, read(folder) // 2 + 60)
    lines = "".join(blocks("docs/blur.md", "sh")).splitlines()
    assert lines
    for line in lines:
        if words := shlex.split(line, comments=True):
            snis("", *words[1:])
    assert rms(read("cleaned/page.png"), read("truth/page.png")) < 15
