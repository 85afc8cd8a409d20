"""What cameras, telescopes, microscopes and mapping programs put in their headers."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from imagefile.support import halve, noise, planes_of, rewrite
from numpy.testing import assert_array_equal
from PIL import Image

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image


def filtered(pattern, height, width):
    """A frame whose every pixel holds the letter of its filter."""
    return np.tile(np.uint8(list(pattern.encode())).reshape(2, 2), (height, width))[:height, :width]


def assert_mosaic_is_true(path):
    with open_image(path) as image:
        assert image.mosaic == next(image.planes())[:2, :2].tobytes().decode()


@pytest.mark.parametrize("height", [6, 7])
@pytest.mark.parametrize("order", ["TOP-DOWN", "BOTTOM-UP"])
@pytest.mark.parametrize(("down", "across"), [(0, 0), (1, 0), (0, 3)])
def test_fits_bayer_pattern(tmp_path, height, order, down, across):
    frame = filtered("GRBG", height + down, 12)[down:, across:]
    header = fits.Header({"BAYERPAT": "GRBG", "XBAYROFF": across, "YBAYROFF": down, "ROWORDER": order})
    fits.writeto(path := tmp_path / "a.fits", frame[::-1] if order == "BOTTOM-UP" else frame, header)
    assert_mosaic_is_true(path)


def test_a_demosaiced_fits_cube_is_no_mosaic(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", noise(3, 6, 9), fits.Header({"BAYERPAT": "RGGB"}))
    assert open_image(path).mosaic is None


@pytest.mark.parametrize("orientation", range(1, 9))
def test_tiff_bayer_pattern(tmp_path, orientation):
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (1, 0, 2, 1)), (274, "H", 1, orientation)]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, filtered("GRBG", 6, 9), photometric="cfa", extratags=tags, compression="zlib")
    assert_mosaic_is_true(path)
    assert_mosaic_is_true(result := rewrite(path))
    with tifffile.TiffFile(result) as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.CFA


@pytest.mark.parametrize(("tags", "named"), [([(50706, "B", 4, (1, 4, 0, 0))], "DNG"), ([], "raw file")])
def test_a_thumbnail_is_not_taken_for_the_picture(tmp_path, tags, named):
    with tifffile.TiffWriter(path := tmp_path / "a.dng") as file:
        file.write(noise(6, 9, 3), subfiletype=len(tags), subifds=1, extratags=tags, metadata=None)
        file.write(noise(60, 90, dtype=np.uint16), metadata=None)
    with pytest.raises(SnisError, match=f"{named}.*dcraw"):
        open_image(path)


def test_a_pyramid_is_no_thumbnail(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(picture := noise(60, 90), subifds=1)
        file.write(picture[::2, ::2], subfiletype=1)
    assert_array_equal(planes_of(path), [picture])


@pytest.mark.parametrize(
    ("dtype", "text", "expected"),
    [
        ("int16", "-9999", -9999),
        ("uint8", "-9999", None),
        ("float32", "-9999.9", float(np.float32(-9999.9))),
        ("float32", "-3.40282e+38", float(np.finfo("float32").min)),
        ("float32", "nan", np.nan),
    ],
)
def test_geotiff_no_data(tmp_path, dtype, text, expected):
    tifffile.imwrite(path := tmp_path / "a.tif", noise(6, 9, dtype=dtype), extratags=[(42113, "s", 0, text)])
    with open_image(path) as image:
        np.testing.assert_equal(image.nodata, expected)


def test_axes_are_named(tmp_path):
    def axes(name):
        with open_image(tmp_path / name) as image:
            return image.stack(), image.axes()

    stack = noise(2, 5, 6, 9)
    first, *others = map(Image.fromarray, stack[0])
    tifffile.imwrite(tmp_path / "imagej.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "CZYX"})
    first.save(tmp_path / "frames.tif", save_all=True, append_images=others)
    first.save(tmp_path / "fax.tif", save_all=True, append_images=others, tiffinfo={254: 2})
    first.save(tmp_path / "a.png", save_all=True, append_images=others)
    first.save(tmp_path / "a.jpg")
    np.save(tmp_path / "a.npy", noise(5, 6, 9, 2))
    fits.writeto(tmp_path / "a.fits", stack, fits.Header({"CTYPE4": "STOKES"}))
    fits.HDUList([fits.PrimaryHDU(stack[0, 0]), fits.ImageHDU(stack[0, 1])]).writeto(tmp_path / "b.fits")
    assert {path.name: axes(path.name) for path in tmp_path.iterdir()} == {
        "imagej.tif": ((2, 5), "TC"),
        "a.ome.tif": ((2, 5), "CZ"),
        "frames.tif": ((5,), "Q"),
        "fax.tif": ((5,), "P"),
        "a.png": ((5,), "T"),
        "a.jpg": ((), ""),
        "a.npy": ((5, 2), "QC"),
        "a.fits": ((2, 5), "CQ"),
        "b.fits": ((2,), "P"),
    }


@pytest.mark.parametrize("control", [b"\t", b"\0"])
def test_a_fits_card_with_a_control_character_is_mended(tmp_path, control):
    header = fits.Header({"OBSERVER": "A_B", "COMMENT": "C_D", "OBJECT": "long " * 30 + "name"})
    fits.writeto(path := tmp_path / "a.fits", frame := noise(6, 9), header)
    path.write_bytes(path.read_bytes().replace(b"A_B", b"A%bB" % control).replace(b"C_D", b"C%bD" % control))
    with fits.open(rewrite(path, change=halve)) as result:
        result.verify("exception")
        assert (result[0].header["OBSERVER"], result[0].header["COMMENT"][0]) == ("A B", "C D")
        assert result[0].header["OBJECT"] == header["OBJECT"]
        assert_array_equal(result[0].data, frame // 2)


def test_a_type_that_ome_lacks_is_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noise(6, 9))
    with pytest.raises(SnisError, match="OME-TIFF cannot hold float16"):
        rewrite(path, dtype=np.dtype("float16"))


def ome_xml(own, body):
    return (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{own}">{body}</OME>'
    )


@pytest.mark.parametrize("dtype", [None, np.dtype("float32")])
@pytest.mark.parametrize("master", ["each file", "c0.ome.tiff", "set.companion.ome"])
def test_an_ome_set_opens_whole_under_a_new_extension(tmp_path, master, dtype):
    channels = noise(2, 3, 6, 9, dtype=np.uint16)
    files = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="3"><UUID FileName="c{c}.ome.tiff">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    sizes = 'SizeX="9" SizeY="6" SizeZ="3" SizeC="2" SizeT="1"'
    image = f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{files}</Pixels></Image>'
    if master.endswith(".ome"):
        (tmp_path / master).write_text(ome_xml(9, image))
    for c, planes in enumerate(channels):
        name = f"c{c}.ome.tiff"
        body = image if master in ("each file", name) else f'<BinaryOnly MetadataFile="{master}"/>'
        tifffile.imwrite(
            tmp_path / name, planes, photometric="minisblack", description=ome_xml(c, body), metadata=None
        )
    first, second = (
        rewrite(tmp_path / f"c{c}.ome.tiff", f"c{c}.ome.tif", halve, dtype=dtype) for c in range(2)
    )

    companion = (first.parent / master).read_text() if master.endswith(".ome") else None
    with tifffile.TiffFile(first, omexml=companion) as result:
        assert_array_equal(result.asarray(), (channels // 2).astype(dtype or np.uint16), strict=True)
        assert ('Type="float"' in result.ome_metadata) == bool(dtype)
    if master != "each file":
        assert f'MetadataFile="{master.replace(".tiff", ".tif")}"' in tifffile.tiffcomment(second)
