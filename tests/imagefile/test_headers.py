"""A header stays true of the new pixels, or is dropped and named, or the file is refused."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from imagefile.support import gradient, noise, planes_of, restored, write_ome_zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image

RAW = noise(64, 96, dtype=np.uint16, high=4095)
DNG = [
    (50706, "B", 4, (1, 4, 0, 0)),
    (50708, "s", 0, "Pinhole"),
    (50717, "I", 1, 4095),
    (50972, "B", 16, bytes(16)),
]
BAYER = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]


def write_dng(path, kind):
    if kind == "linear":
        stored = np.dstack([RAW, RAW // 2, RAW // 3])
        tifffile.imwrite(
            path, stored, photometric="linear_raw", planarconfig="contig", extratags=DNG, metadata=None
        )
        return stored
    options = {"photometric": "cfa", "extratags": DNG + BAYER, "metadata": None}
    if kind == "plain":
        tifffile.imwrite(path, RAW, **options)
        return RAW
    # As Adobe codes a tile: two components of half the width.
    tiles = (RAW[y : y + 32, x : x + 32].reshape(32, 16, 2).copy() for y in (0, 32) for x in (0, 32, 64))
    coded = (imagecodecs.jpeg8_encode(tile, lossless=True, bitspersample=16) for tile in tiles)
    tifffile.imwrite(path, coded, shape=RAW.shape, dtype="u2", tile=(32, 32), compression="zlib", **options)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(7)
    return RAW


@pytest.mark.parametrize("kind", ["plain", "lossless JPEG", "linear"])
def test_a_dng_stays_one_and_loses_its_digest(tmp_path, kind):
    stored = write_dng(path := tmp_path / "a.dng", kind)
    result, warnings = restored(path)
    with (
        tifffile.TiffFile(result) as after,
        tifffile.TiffFile(path) as before,
        rawpy.imread(str(result)) as raw,
    ):
        page = after.pages[0]
        assert (page.compression, page.photometric, page.extrasamples) == (1, before.pages[0].photometric, ())
        assert 50972 not in page.tags and "RawImageDigest" in warnings and raw.white_level == 4095
        assert_array_equal(raw.raw_image[..., :3] if kind == "linear" else raw.raw_image, stored // 2)
    with pytest.raises(SnisError, match="a DNG cannot change its units"):
        restored(path, white=65535)


def sky():
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.crval, world.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [10, 20], [-1e-4, 1e-4]
    return world


def test_distortion_tables_are_copied_and_cannot_change_size(tmp_path):
    world, table = sky(), noise(8, 8, dtype=np.float32)
    world.cpdis1, world.cpdis2 = (DistortionLookupTable(table, (1, 1), (1, 1), (8, 12)) for _ in "xy")
    units = world.to_fits()
    units[0].data = RAW
    units.writeto(path := tmp_path / "a.fits")
    assert_array_equal(planes_of(path), [RAW])
    assert_array_equal(fits.getdata(restored(path)[0], ("WCSDVARR", 2)), table)
    with pytest.raises(SnisError, match="distortion tables cannot follow"):
        restored(path, up=2)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_plate_solution_gives_the_same_sky(tmp_path):
    plate = {
        "PLTRAH": 5,
        "PLTRAM": 30,
        "PLTRAS": 1.0,
        "PLTDECSN": "+",
        "PLTDECD": 20,
        "PLTDECM": 3,
        "PLTDECS": 4.0,
    }
    plate |= {"CNPIX1": 5000, "CNPIX2": 7000, "XPIXELSZ": 25.28, "YPIXELSZ": 25.28, "PLTSCALE": 67.2}
    plate |= {f"PPO{n}": 177e3 * (n % 3 == 0) for n in range(1, 7)}
    plate |= {
        f"AMD{axis}{n}": {1: 67.2, 2: 0.02, 3: -100, 4: 1e-4}.get(n, 0.0)
        for axis in "XY"
        for n in range(1, 21)
    }
    fits.writeto(path := tmp_path / "a.fits", RAW, fits.Header(plate))
    before, after = (WCS(fits.getheader(each)) for each in (path, restored(path, up=3)[0]))
    points = np.array([[0.0, 0], [95, 10], [40, 63]])
    places = before.all_pix2world(points, 0)
    assert np.ptp(places[:, 1]) > 0.02
    assert_allclose(after.all_pix2world(3 * points + 1, 0), places, rtol=0, atol=0.02 * 1.7 / 3600 / 3)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("matrix", ["CD", "PC"])
def test_a_matrix_under_its_old_names_gives_the_same_sky(tmp_path, matrix):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 40, "CRPIX1": 9, "CRPIX2": 5}
    cards |= {f"{matrix}001001": -1e-3, f"{matrix}001002": 2e-4, f"{matrix}002002": 1e-3}
    fits.writeto(path := tmp_path / "a.fits", RAW, fits.Header(cards))
    before, after = (WCS(fits.getheader(each)) for each in (path, restored(path, up=3)[0]))
    points = np.array([[0.0, 0], [95, 10], [40, 63]])
    assert_allclose(after.all_pix2world(3 * points + 1, 0), before.all_pix2world(points, 0), atol=1e-6)


def test_fits_cards_in_the_old_units_or_pixels_are_named(tmp_path):
    cards = {"BUNIT": "ADU", "SATURATE": 4095, "DATASEC": "[1:90,1:64]", "OBJECT": "M1"}
    fits.writeto(path := tmp_path / "a.fits", RAW, fits.Header(cards))
    for options, false in (({}, set()), ({"white": 65535}, {"BUNIT", "SATURATE"}), ({"up": 2}, {"DATASEC"})):
        result, warnings = restored(path, **options)
        assert set(cards) - set(fits.getheader(result)) == false == {key for key in cards if key in warnings}


def test_imagej_loses_its_ranges_and_calibration_with_its_units(tmp_path):
    metadata = {
        "Ranges": (0.0, 4095.0) * 2,
        "Labels": ["a", "b"],
        "Info": "notes",
        "cf": 0,
        "c0": 5,
        "vunit": "K",
    }
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([RAW] * 2), imagej=True, metadata=metadata)
    assert set(metadata) <= set(tifffile.TiffFile(restored(path)[0]).imagej_metadata)
    result, warnings = restored(path, white=65535)
    found = tifffile.TiffFile(result).imagej_metadata
    assert {key: found[key] for key in metadata if key in found} == {"Labels": ["a", "b"], "Info": "notes"}
    assert "Ranges" in warnings and "calibration" in warnings


def test_ome_loses_its_significant_bits_with_its_units(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", RAW, metadata={"SignificantBits": 12})
    assert 'SignificantBits="12"' in tifffile.tiffcomment(restored(path)[0])
    assert "SignificantBits" not in tifffile.tiffcomment(restored(path, white=65535)[0])


def test_gdal_loses_its_statistics_and_with_its_units_its_scale(tmp_path):
    items = "".join(
        f'<Item name="{name}" sample="0">2</Item>' for name in ("SCALE", "STATISTICS_MEAN", "SITE")
    )
    tifffile.imwrite(
        path := tmp_path / "a.tif", RAW, extratags=[(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]
    )
    for white, kept in ((None, ["SCALE", "SITE"]), (65535, ["SITE"])):
        result, warnings = restored(path, white=white)
        xml = tifffile.TiffFile(result).pages[0].tags[42112].value
        assert [name for name in ("SCALE", "STATISTICS", "SITE") if name in xml] == kept
        assert [name for name in ("SCALE", "STATISTICS", "SITE") if name not in warnings] == kept


def test_a_private_tag_is_named_where_it_may_have_become_false(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", RAW, extratags=[(65123, "s", 0, "PixelWidth=3")])
    for options, kept, named in (({}, True, False), ({"white": 65535}, True, True), ({"up": 2}, False, True)):
        result, warnings = restored(path, **options)
        assert (b"PixelWidth" in result.read_bytes(), "65123" in warnings) == (kept, named)


@pytest.mark.parametrize("layout", [{}, {"bigtiff": True, "byteorder": ">"}])
def test_each_page_of_an_imagej_stack_keeps_its_own_tags(tmp_path, layout):
    stack = noise(3, 6, 9)
    with tifffile.TiffWriter(path := tmp_path / "a.tif", **layout) as tiff:
        for number, plane in enumerate(stack):
            own = [(65000, "s", 0, f"frame {number} " * (number + 1)), (65001 + number, "2I", 1, (number, 7))]
            first = "ImageJ=1.53\nimages=3\nframes=3\n" if number == 0 else None
            tiff.write(plane, description=first, metadata=None, extratags=own)
    with tifffile.TiffFile(restored(path, dtype=np.dtype("float32"))[0]) as after:
        for number, page in enumerate(after.pages):
            found = {tag.code: tag.value for tag in page.tags if tag.code >= 65000}
            assert found == {65000: (f"frame {number} " * (number + 1)).strip(), 65001 + number: (number, 7)}
            assert page.dataoffsets[0] == after.pages[0].dataoffsets[0] + number * page.nbytes, (
                "as ImageJ reads"
            )
            assert_array_equal(page.asarray(), stack[number] // 2)


def test_what_follows_a_jpeg_is_kept_or_named(tmp_path):
    first, second = Image.fromarray(gradient()), Image.fromarray(noise(9, 12, 3))
    first.save(both := io.BytesIO(), "MPO", save_all=True, append_images=[second], quality=90)
    video = b"\0\0\0\x18ftypmp42" + noise(99).tobytes()
    (path := tmp_path / "a.jpg").write_bytes(both.getvalue() + video)
    result, _ = restored(path, up=2)
    after, before = Image.open(result), Image.open(path)
    after.seek(1), before.seek(1)
    assert_array_equal(after, before)
    assert result.read_bytes().endswith(video)
    assert all(name in restored(path, "a.png")[1] for name in ("video", "further pictures"))


@pytest.mark.parametrize(("name", "dpi", "up"), [("a.tif", 254_000, 1), ("a.jpg", 40_000, 2)])
def test_a_microscopes_resolution_goes_into_exif(tmp_path, name, dpi, up):
    Image.fromarray(gradient()).save(path := tmp_path / name, dpi=(dpi, dpi))
    result = Image.open(restored(path, "b.jpg", up=up)[0])
    assert (result.info["dpi"], result.getexif()[283]) == ((dpi * up,) * 2, dpi * up)


def test_what_another_format_cannot_hold_is_named(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"cHRM", bytes(32))
    chunks.add(b"cICP", bytes([9, 16, 0, 1]))
    chunks.add_itxt("XML:com.adobe.xmp", "x" * 70_000)
    profile = imagecodecs.cms_profile("gray")
    Image.fromarray(noise(6, 9)).save(path := tmp_path / "a.png", pnginfo=chunks)
    assert restored(path)[1] == ""
    assert all(name in restored(path, "a.jpg")[1] for name in ("cICP", "XMP"))
    path.write_bytes(path.read_bytes().replace(b"cICP", b"cIXP"))
    assert all(name in restored(path, "a.tif")[1] for name in ("gAMA", "cHRM"))
    Image.fromarray(noise(6, 9)).save(path, icc_profile=profile)
    result, warnings = restored(path, "a.webp")
    assert "icc_profile" not in Image.open(result).info and "ICC profile" in warnings


def test_a_default_image_that_repeats_the_first_frame_is_restored_with_it(tmp_path):
    frames = [Image.fromarray(each) for each in noise(2, 6, 8, 3)]
    frames[0].save(path := tmp_path / "a.png", save_all=True, append_images=frames, default_image=True)
    result, warnings = restored(path)
    assert_array_equal(image := Image.open(result), np.asarray(frames[0]) // 2)
    assert (image.default_image, image.n_frames, warnings) == (True, 3, "")


def test_a_webp_over_pillows_limit_is_not_called_damaged(tmp_path, monkeypatch):
    Image.fromarray(gradient()).save(path := tmp_path / "a.webp")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    try:
        assert planes_of(path)[0].shape == (24, 40, 3)  # Older Pillows have no limit here.
    except SnisError as error:
        assert "over the limit" in str(error)


def multiscale(scales):
    datasets = [
        {"path": path, "coordinateTransformations": [{"type": "scale", "scale": [scale] * 2}]}
        for path, scale in scales.items()
    ]
    return {"axes": [{"name": name, "type": "space"} for name in "yx"], "datasets": datasets}


@pytest.mark.parametrize("exact", [True, False], ids=["127 over the side", "powers of two"])
def test_each_level_of_each_multiscale_lies_where_its_scale_says(tmp_path, exact):
    sides = {"a": 127, "b": 63, "c": 31, "third": 42}
    scales = {name: 127 / side if exact else round(127 / side) for name, side in sides.items()}
    both = [multiscale({name: scales[name] for name in names}) for names in ("abc", ("a", "third"))]
    group = zarr.create_group(
        str(path := tmp_path / "a.zarr"), attributes={"ome": {"version": "0.5", "multiscales": both}}
    )
    for name, side in sides.items():
        group.create_array(name, data=np.zeros((side, side), "f4"))
    result = zarr.open_group(str(restored(path, change=lambda plane: plane + np.arange(127) + 0.5)[0]))
    for name, side in sides.items():
        assert_allclose(result[name][5], (np.arange(side) + 0.5) * scales[name], atol=0.15)


def test_omero_windows_follow_the_units(tmp_path):
    group = write_ome_zarr(path := tmp_path / "a.zarr", RAW, "yx", version="0.4")
    group.attrs["omero"] = {
        "channels": [{"color": "FF0000", "window": {"min": 0, "max": 4095, "start": 9, "end": 900}}]
    }
    for white, end in ((None, 900), (65535, 65535)):
        (channel,) = zarr.open_group(str(restored(path, white=white)[0])).attrs["omero"]["channels"]
        assert (channel["window"]["end"], channel["color"]) == (end, "FF0000")


@pytest.mark.parametrize("marked", [True, False])
def test_a_label_image_is_refused(tmp_path, marked):
    zarr.create_group(
        str(tmp_path / "labels"), zarr_format=2, attributes={"labels": [] if marked else ["cells"]}
    )
    group = write_ome_zarr(path := tmp_path / "labels" / "cells", RAW, "yx", version="0.4")
    group.attrs.update({"image-label": {}} if marked else {})
    with pytest.raises(SnisError, match="ids, not intensities"):
        open_image(path)
