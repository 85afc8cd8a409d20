"""PNM, .npy and FITS."""

import sys

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from imagefile.support import halve, noise, planes_of, rewrite
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image

pytestmark = pytest.mark.usefixtures("small_and_large")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P5 # camera\r\n2\t1 4095\n\x0f\xa0\x00\x0a", b"P5\n# camera\n2 1\n4095\n\x0f\xff\x00\x6e"),
        (b"P2\n2 1\n4095\n4000 # bright\n 10\n", b"P2\n2 1\n4095\n4095 110\n"),
    ],
    ids=["raw", "plain"],
)
def test_pgm_values_are_as_stored(tmp_path, content, expected):
    (path := tmp_path / "counts.pgm").write_bytes(content)
    with open_image(path) as image:
        assert (image.white, next(image.planes()).tolist()) == (4095, [[4000, 10]])
    assert rewrite(path, change=lambda plane: plane + 100).read_bytes() == expected


@pytest.mark.parametrize("raw", [0, 1])
def test_ppm_and_pbm(tmp_path, raw):
    colour, bits = noise(5, 11, 3, dtype=np.uint16), np.uint8(255) * (noise(5, 11) > 99)
    for name, stored in (("a.ppm", colour), ("a.pbm", bits)):
        cv2.imwrite(str(path := tmp_path / name), stored, [cv2.IMWRITE_PXM_BINARY, raw])
        assert_array_equal(planes_of(path), [stored[..., ::-1] if stored.ndim == 3 else stored])
        assert_array_equal(cv2.imread(str(rewrite(path, change=halve)), cv2.IMREAD_UNCHANGED), stored // 2)


def test_pictures_that_follow_each_other_in_a_pgm(tmp_path):
    (path := tmp_path / "a.pgm").write_bytes(b"P5\n2 1\n255\n\x0a\x20P5\n1 1\n255\n\x08")
    assert rewrite(path, change=halve).read_bytes() == b"P5\n2 1\n255\n\x05\x10P5\n1 1\n255\n\x04"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "planes"),
    [
        ((6, 9), [(6, 9)]),
        ((9, 3), [(9, 3)]),
        ((6, 9, 1), [(6, 9)]),
        ((6, 9, 3), [(6, 9, 3)]),
        ((6, 9, 4), [(6, 9)] * 4),
        ((3, 6, 9), [(6, 9)] * 3),
        ((2, 1, 6, 9, 3), [(6, 9, 3)] * 2),
    ],
)
def test_npy_axes(tmp_path, shape, planes, order):
    array = np.asarray(noise(*shape, dtype=np.float32), ">f4", order)
    np.save(path := tmp_path / "a.npy", array)
    assert [plane.shape for plane in planes_of(path)] == planes
    assert_array_equal(np.load(rewrite(path, change=np.negative)), (-array).astype(">f4"), strict=True)


def test_comments_may_stand_anywhere_in_a_header(tmp_path):
    (path := tmp_path / "a.pbm").write_bytes(b"P1\n# one\n\n# two\n3 #wide\n1\n0 10")
    assert planes_of(path)[0].tolist() == [[255, 0, 255]]


def test_boolean_npy_is_black_and_white(tmp_path):
    np.save(path := tmp_path / "mask.npy", np.eye(2, dtype=bool))
    assert planes_of(path)[0].tolist() == [[255, 0], [0, 255]]


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_npy_is_never_unpickled(tmp_path):
    np.save(path := tmp_path / "a.npy", np.full((2, 2), Tripwire(tmp_path / "ran")))
    with pytest.raises(SnisError, match="object"):
        planes_of(path)
    assert not (tmp_path / "ran").exists()


def test_leading_axes_cross_formats(tmp_path):
    np.save(path := tmp_path / "a.npy", stack := noise(2, 3, 6, 9, dtype=np.int16))
    assert_array_equal(tifffile.imread(path := rewrite(path, "a.tif")), stack, strict=True)
    assert_array_equal(fits.getdata(path := rewrite(path, "a.fits")), stack)
    assert_array_equal(np.load(rewrite(path, "a.npy")), stack, strict=True)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "uint32", "float32", "float64"])
def test_fits_keeps_type_header_and_tables(tmp_path, dtype):
    cube, extra = noise(3, 6, 9, dtype=dtype), noise(4, 5, dtype=dtype)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    primary = fits.PrimaryHDU(cube, fits.Header({"EXPTIME": 30.0, "HISTORY": "flat-fielded"}))
    fits.HDUList([primary, table, fits.ImageHDU(extra, name="SKY")]).writeto(
        path := tmp_path / "a.fits", checksum=True
    )

    assert_array_equal(planes_of(path)[1], cube[1], strict=True)
    with fits.open(rewrite(path, change=halve), checksum=True) as result:
        result.verify("exception")
        assert (result[0].header["EXPTIME"], result[0].header["HISTORY"][0]) == (30.0, "flat-fielded")
        assert ("CHECKSUM" in result[0].header, result[0].data.dtype.name) == (False, dtype)
        assert_array_equal(result[0].data, cube // 2)
        assert_array_equal(result["SKY"].data, extra // 2)
        assert result[1].data["flux"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(("dtype", "bitpix"), [(None, 16), (np.dtype("float64"), -64)])
def test_scaled_fits_is_read_in_physical_units(tmp_path, dtype, bitpix):
    image = fits.PrimaryHDU(np.int16([[4, -99, 10]]))
    image.header.update(BSCALE=0.5, BZERO=100, BLANK=-99)
    image.writeto(path := tmp_path / "a.fits")

    assert_array_equal(planes_of(path)[0], [[102, np.nan, 105]])
    result = rewrite(path, change=lambda plane: plane + 1.5, dtype=dtype)
    assert fits.getheader(result)["BITPIX"] == bitpix
    assert_allclose(fits.getdata(result), [[103.5, np.nan, 106.5]])


@pytest.mark.parametrize("once_primary", [False, True])
def test_tile_compressed_fits(tmp_path, once_primary):
    cube = noise(2, 6, 9, dtype=np.uint16)
    header = fits.PrimaryHDU(cube).header if once_primary else None
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(cube, header)]).writeto(path := tmp_path / "a.fits")
    assert_array_equal(planes_of(path), cube)
    with fits.open(rewrite(path, change=halve)) as result:
        result.verify("exception")
        assert_array_equal(result[1].data, cube // 2)


@pytest.mark.parametrize("cards", [{"BSCALE": 0.5}, {"BLANK": -99}])
def test_float32_is_written_when_asked_for_from_scaled_integers(tmp_path, cards):
    image = fits.PrimaryHDU(np.int16([[4, 10]]))
    image.header.update(cards)
    image.writeto(path := tmp_path / "a.fits")
    result = rewrite(path, change=lambda plane: plane + 0.125, dtype=np.dtype("float32"))
    assert fits.getheader(result)["BITPIX"] == -32
    assert_array_equal(fits.getdata(result), fits.getdata(path) + 0.125)


def test_rgb_becomes_a_fits_cube(tmp_path):
    Image.fromarray(picture := noise(6, 9, 3)).save(path := tmp_path / "a.png")
    assert_array_equal(fits.getdata(rewrite(path, "a.fits")), np.moveaxis(picture, -1, 0))


def test_fits_without_astropy_names_the_extra(tmp_path, monkeypatch):
    fits.writeto(path := tmp_path / "a.fits", noise(6, 9))
    for module in [name for name in sys.modules if name.startswith("snis_cli.imagefile.formats.fits")]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(SnisError, match=r"a\.fits.*snis-cli\[fits\]"):
        open_image(path)
