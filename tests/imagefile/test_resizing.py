"""Outputs with other sides than their source keep their size on paper, on the ground and in the sky."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from imagefile.support import camera_exif, noise, rewrite
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from snis_cli.errors import SnisError

pytestmark = pytest.mark.usefixtures("small_and_large")
both_ways = pytest.mark.parametrize("factor", [3, 0.5])


def zoomed(plane, factor):
    if factor > 1:
        return plane.repeat(factor, 0).repeat(factor, 1)
    return plane[: len(plane) // 2 * 2 : 2, : plane.shape[1] // 2 * 2 : 2]


def resized(path, factor, name=None):
    option = {"upscale": factor} if factor > 1 else {"downscale": 2}
    return rewrite(path, name, lambda plane: zoomed(plane, factor), **option)


@both_ways
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
def test_resolution_follows(tmp_path, source, name, factor):
    Image.fromarray(noise(8, 10, 3)).save(path := tmp_path / source, dpi=(600, 300))
    result = Image.open(resized(path, factor, name))
    assert result.size == (10 * factor, 8 * factor)
    assert_allclose(np.float64(result.info["dpi"]), (600 * factor, 300 * factor), rtol=1e-3)


def test_exif_resolution_and_sides_follow(tmp_path):
    exif = Image.Exif()
    exif.update({271: "Pinhole", 282: 300.0, 283: 300.0, 296: 2, 34665: {40962: 10, 40963: 8}})
    Image.fromarray(noise(8, 10)).save(path := tmp_path / "a.jpg", exif=exif)
    exif = Image.open(resized(path, 3)).getexif()
    assert (exif[271], exif[282], exif.get_ifd(34665)) == ("Pinhole", 900, {40962: 30, 40963: 24})


@both_ways
@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_alpha_is_resized_with_the_upright_picture(tmp_path, factor, orientation):
    Image.fromarray(noise(7, 9, 4)).save(path := tmp_path / "a.png", exif=camera_exif(orientation))
    before, after = (ImageOps.exif_transpose(Image.open(each)) for each in (path, resized(path, factor)))
    alpha = np.asarray(before)[..., 3]
    enlarged = np.clip(Image.fromarray(np.float32(alpha)).resize(after.size, Image.LANCZOS), 0, 255)
    halved = np.asarray(Image.fromarray(alpha).reduce(2))[: after.height, : after.width]
    assert_allclose(np.asarray(after)[..., 3], enlarged if factor > 1 else halved, atol=1)
    assert_array_equal(np.asarray(after)[..., :3], zoomed(np.asarray(before)[..., :3], factor))


@both_ways
@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_stacks_keep_axes_and_get_the_new_pixel_size(tmp_path, factor, kind):
    stack = noise(2, 2, 8, 10)
    metadata = {"axes": "ZCYX", "unit": "um", "PhysicalSizeX": 0.3, "PhysicalSizeZ": 2.0}
    tifffile.imwrite(path := tmp_path / "a.tif", stack, resolution=(4, 2), metadata=metadata, **{kind: True})
    with tifffile.TiffFile(resized(path, factor)) as result:
        assert (result.series[0].kind, result.series[0].axes) == (kind, "ZCYX")
        assert_array_equal(result.asarray()[1, 0], zoomed(stack[1, 0], factor))
        assert result.pages[0].resolution == (4 * factor, 2 * factor)
        if kind == "ome":
            pixels = tifffile.xml2dict(result.ome_metadata)["OME"]["Image"]["Pixels"]
            assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.3 / factor, 2)


@both_ways
@pytest.mark.parametrize("point", [False, True], ids=["area", "point"])
@pytest.mark.parametrize("matrix", [False, True], ids=["tie point", "matrix"])
def test_a_geotiff_keeps_its_corners(tmp_path, factor, point, matrix):
    def corners(path):
        with tifffile.TiffFile(path) as file:
            tags, (height, width) = file.pages[0].tags, file.pages[0].shape
            raster = np.array([[0, 0], [width, height]]) - 0.5 * point
            if matrix:
                transform = np.reshape(tags[34264].value, (4, 4))
                return raster @ transform[:2, :2].T + transform[:2, 3]
            tie, scale = tags[33922].value, tags[33550].value
            return (raster - tie[:2]) * (scale[0], -scale[1]) + tie[3:5]

    placed = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (1, 2, 0, 5000, 7000, 0))]
    if matrix:
        placed = [(34264, "d", 16, (30, 4, 0, 5000, 3, -20, 0, 7000, *[0] * 7, 1))]
    keys = (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, 1 + point))
    tifffile.imwrite(path := tmp_path / "a.tif", noise(8, 10), extratags=[*placed, keys], byteorder=">")
    assert_allclose(corners(resized(path, factor)), corners(path))


@both_ways
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 20.0},
        {"PC1_1": 0.01, "PC1_2": 0.003, "PC2_1": -0.002, "PC2_2": 0.02},
        {"CD1_1": 0.01, "CD1_2": 0.003, "CD2_1": -0.002, "CD2_2": 0.02}
        | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
        | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_1_1": -0.02},
    ],
    ids=["CDELT", "PC", "CD and SIP"],
)
def test_a_fits_image_keeps_its_place_in_the_sky(tmp_path, factor, cards):
    def corners(path):
        header = fits.getheader(path)
        return WCS(header).calc_footprint(center=False)

    centre = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRPIX1": 3,
        "CRPIX2": 4.5,
        "CRVAL1": 80,
        "CRVAL2": 9,
    }
    header = fits.Header(centre | cards | {"XPIXSZ": 3.0})
    fits.writeto(path := tmp_path / "a.fits", noise(8, 10), header)
    result = resized(path, factor)
    assert_allclose(corners(result), corners(path), rtol=1e-12)
    assert fits.getheader(result)["XPIXSZ"] == pytest.approx(3 / factor)


def test_npy_keeps_its_other_axes(tmp_path):
    np.save(path := tmp_path / "a.npy", array := noise(2, 6, 9, 2))
    assert_array_equal(np.load(resized(path, 3)), array.repeat(3, 1).repeat(3, 2))


def test_sides_that_the_format_cannot_hold_are_refused(tmp_path):
    Image.fromarray(noise(1, 9000)).save(path := tmp_path / "a.webp")
    with pytest.raises(SnisError, match="a side of over 16383"):
        resized(path, 3)
    with pytest.raises(SnisError, match="a side of under 2"):
        resized(path, 0.5)
