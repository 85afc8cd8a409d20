import struct

import numpy as np
import pytest
import tifffile
from imagefile.support import camera_exif, gradient, halve, icc_profile, noise, planes_of, rewrite
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from snis_cli.imagefile import open_image
from snis_cli.imagefile.formats.tiff import writer

pytestmark = pytest.mark.usefixtures("small_and_large")

# A file that keeps its type and is not compressed is patched in place; any other is rebuilt.
both_ways = pytest.mark.parametrize("dtype", [None, np.dtype("float32")], ids=["patched", "rebuilt"])


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate", "jpeg", "group4"])
def test_compressed_files_are_read_and_written_without_loss(tmp_path, compression):
    image = Image.fromarray(gradient()).convert("1" if compression == "group4" else "RGB")
    image.save(path := tmp_path / "a.tif", compression=compression)
    shown = np.asarray(Image.open(path).convert("L" if compression == "group4" else "RGB"))

    (plane,) = planes_of(path)
    assert_allclose(plane, shown, atol=2 if compression == "jpeg" else 0)
    assert_array_equal(Image.open(rewrite(path, change=halve)), plane // 2)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"tile": (16, 16)},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 32), "compression": "zstd"},
    ],
    ids=str,
)
def test_storage_is_kept(tmp_path, byteorder, planar, storage):
    picture = noise(20, 37, 3, dtype=np.uint16)
    stored = picture if planar == "contig" else np.moveaxis(picture, -1, 0)
    path = tmp_path / "a.tif"
    tifffile.imwrite(
        path, stored, photometric="rgb", planarconfig=planar, byteorder=byteorder, bigtiff=True, **storage
    )

    assert_array_equal(planes_of(path), [picture])
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(rewrite(path, change=halve)) as after:
        assert_array_equal(after.asarray(), stored // 2)
        assert (after.byteorder, after.is_bigtiff) == (byteorder, True)
        for name in ("compression", "predictor", "tile", "planarconfig"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


@pytest.mark.parametrize("byteorder", "<>")
def test_twelve_bits_stay_twelve(tmp_path, byteorder):
    rows = iter([bytes.fromhex("fa0001fff0") * 2])
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, rows, shape=(2, 3), dtype="uint16", bitspersample=12, byteorder=byteorder)
    with open_image(path) as image:
        assert (image.white, next(image.planes()).tolist()) == (4095, [[4000, 1, 4095]] * 2)
    with tifffile.TiffFile(rewrite(path, change=lambda plane: plane + 10)) as result:
        assert (result.pages[0].bitspersample, result.asarray().tolist()) == (12, [[4010, 11, 4095]] * 2)


@both_ways
@pytest.mark.parametrize("bilevel", [False, True])
def test_min_is_white_is_the_picture_a_viewer_shows(tmp_path, dtype, bilevel):
    stored = noise(6, 9) > 99 if bilevel else noise(6, 9)
    tifffile.imwrite(path := tmp_path / "a.tif", stored, photometric="miniswhite")
    shown = np.asarray(Image.open(path).convert("L"))
    assert_array_equal(planes_of(path), [shown])
    assert_array_equal(Image.open(rewrite(path, change=halve, dtype=dtype)), shown // 2)


def test_palette_becomes_rgb(tmp_path):
    indices, palette = noise(2, 6, 9), noise(256, 3, seed=1)
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, indices, photometric="palette", colormap=palette.T.astype(np.uint16) * 257)
    assert_array_equal(planes_of(path), palette[indices])
    assert_array_equal(tifffile.imread(rewrite(path, change=halve)), palette[indices] // 2)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_imagej_lookup_table_is_display_only(tmp_path, compression):
    values, table = noise(6, 9), noise(3, 256, dtype=np.uint16)
    tifffile.imwrite(path := tmp_path / "a.tif", values, imagej=True, colormap=table, compression=compression)
    assert_array_equal(planes_of(path), [values])
    with tifffile.TiffFile(rewrite(path, change=halve)) as result:
        assert_array_equal(result.asarray(), values // 2)
        assert_array_equal(result.pages[0].colormap, table)


@both_ways
@pytest.mark.parametrize(("photometric", "shapes"), [("minisblack", [(6, 9)] * 3), ("rgb", [(6, 9, 3)])])
def test_three_grey_planes_are_told_from_planar_rgb(tmp_path, dtype, photometric, shapes):
    stored = noise(3, 6, 9)
    planar = "separate" if photometric == "rgb" else None
    tifffile.imwrite(path := tmp_path / "a.tif", stored, photometric=photometric, planarconfig=planar)
    assert [plane.shape for plane in planes_of(path)] == shapes
    with tifffile.TiffFile(rewrite(path, change=halve, dtype=dtype)) as result:
        assert result.pages[0].photometric.name.lower() == photometric
        assert_array_equal(result.asarray(), stored // 2)


@both_ways
@pytest.mark.parametrize("truncate", [False, True], ids=["pages", "one page"])
def test_imagej_hyperstack_keeps_axes_and_units(tmp_path, dtype, truncate):
    stack = noise(3, 2, 6, 9, dtype=np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.5, "Labels": list("abcdef")}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 2), metadata=metadata, truncate=truncate)

    assert_array_equal(planes_of(path), stack.reshape(6, 6, 9))
    with (
        tifffile.TiffFile(path) as before,
        tifffile.TiffFile(rewrite(path, change=halve, dtype=dtype)) as after,
    ):
        assert (after.series[0].axes, after.pages[0].resolution) == ("ZCYX", (4, 2))
        assert after.imagej_metadata == before.imagej_metadata
        assert after.series[0].dataoffset, "ImageJ needs the planes side by side"
        assert_array_equal(after.asarray(), stack // 2)


def test_slices_saved_with_their_old_imagej_description(tmp_path):
    first, second = map(Image.fromarray, slices := noise(2, 6, 9))
    path = tmp_path / "a.tif"
    first.save(path, save_all=True, append_images=[second], description="ImageJ=1.54f\nimages=40\n")
    assert_array_equal(planes_of(path), slices)


@pytest.mark.parametrize(("imagej", "pages", "big"), [(True, 1, False), (False, 5, True)])
def test_result_beyond_classic_tiff_takes_the_form_its_reader_knows(
    tmp_path, monkeypatch, imagej, pages, big
):
    monkeypatch.setattr(writer, "_CLASSIC_BYTES", 1000)
    tifffile.imwrite(path := tmp_path / "a.tif", stack := noise(5, 6, 9), imagej=imagej)
    with tifffile.TiffFile(rewrite(path, dtype=np.dtype("float32"))) as result:
        assert (len(result.pages), result.is_bigtiff) == (pages, big)
        assert_array_equal(result.asarray(), stack)


@both_ways
def test_ome_keeps_every_series_and_its_pixel_size(tmp_path, dtype):
    stack, overview = noise(2, 3, 6, 9, dtype=np.uint16), noise(5, 4, 3)
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(
            stack, photometric="minisblack", metadata={"axes": "TZYX", "PhysicalSizeX": 0.25, "Name": "µ"}
        )
        file.write(overview, photometric="rgb")
    with tifffile.TiffFile(rewrite(path, change=halve, dtype=dtype)) as result:
        assert [(each.kind, each.axes) for each in result.series] == [("ome", "TZYX"), ("ome", "YXS")]
        assert [each.dtype for each in result.series] == [dtype or np.uint16, dtype or np.uint8]
        assert_array_equal(result.asarray(series=0), stack // 2)
        assert_array_equal(result.asarray(series=1), overview // 2)
        image = tifffile.xml2dict(result.ome_metadata)["OME"]["Image"][0]
        assert (image["Name"], image["Pixels"]["PhysicalSizeX"]) == ("µ", 0.25)
        assert image["Pixels"]["Type"] == ("float" if dtype else "uint16")


def test_ome_refers_to_itself_by_its_new_name(tmp_path):
    xml = (
        '<OME UUID="urn:uuid:1"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" '
        'SizeX="9" SizeY="6" SizeZ="1" SizeC="1" SizeT="1">'
        '<TiffData><UUID FileName="a.tif">urn:uuid:1</UUID></TiffData></Pixels></Image></OME>'
    )
    tifffile.imwrite(path := tmp_path / "a.tif", noise(6, 9), description=xml, metadata=None)
    assert tifffile.tiffcomment(rewrite(path, "b&c.tif")) == xml.replace("a.tif", "b&amp;c.tif")


@both_ways
def test_appended_frames_of_any_size_are_all_restored(tmp_path, dtype):
    frames = [noise(6, 9), noise(6, 9, seed=1), noise(4, 5, 3), noise(1, 8)]
    for frame in frames:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    with tifffile.TiffFile(rewrite(tmp_path / "a.tif", change=halve, dtype=dtype)) as result:
        for series, frame in zip(result.series, frames, strict=True):
            assert_array_equal(series.asarray(), frame // 2)


@both_ways
def test_metamorph_stack_under_one_page(tmp_path, dtype):
    stack = noise(3, 6, 9, dtype=np.uint16)
    distances_and_dates = [1, 2, 2451545, 0, 2451545, 0] * 3
    own = [(33628, 4, 2, (0, 1), True), (33629, 5, 9, distances_and_dates, True)]
    tifffile.imwrite(
        path := tmp_path / "a.stk", stack, photometric="minisblack", truncate=True, extratags=own
    )
    # MetaMorph counts planes in its tags, not values, and writes no description of the shape.
    content = path.read_bytes().replace(struct.pack("<HHI", 33629, 5, 9), struct.pack("<HHI", 33629, 5, 3))
    content = content.replace(struct.pack("<HHI", 33628, 4, 2), struct.pack("<HHI", 33628, 4, 1))
    path.write_bytes(content.replace(b'{"shape"', b"Exposure"))

    assert_array_equal(planes_of(path), stack)
    with tifffile.TiffFile(rewrite(path, change=halve, dtype=dtype)) as result:
        assert (result.series[0].axes, result.is_stk) == ("ZYX", dtype is None)
        assert_array_equal(result.asarray(), stack // 2)


@both_ways
def test_extra_samples_are_grey_planes_and_alpha_is_left_alone(tmp_path, dtype):
    stored = noise(6, 9, 4)
    extras = ["unspecified", "unassalpha", "unspecified"]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stored, photometric="minisblack", planarconfig="contig", extrasamples=extras)

    assert_array_equal(planes_of(path), [stored[..., 0], stored[..., 1], stored[..., 3]])
    result = tifffile.imread(rewrite(path, change=halve, dtype=dtype))
    assert_array_equal(result[..., [0, 1, 3]], stored[..., [0, 1, 3]] // 2)
    assert_allclose(result[..., 2], stored[..., 2] / (255 if dtype else 1), rtol=1e-6)


def test_premultiplied_colour_is_undone_for_png(tmp_path):
    stored = np.uint8([[[10, 20, 40, 51], [0, 0, 0, 0]]])
    tifffile.imwrite(path := tmp_path / "a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    assert np.asarray(Image.open(rewrite(path, "a.png"))).tolist() == [[[50, 100, 200, 51], [0, 0, 0, 0]]]


@both_ways
def test_volume_in_one_page(tmp_path, dtype):
    tifffile.imwrite(path := tmp_path / "a.tif", volume := noise(5, 6, 9), volumetric=True)
    assert_array_equal(planes_of(path), volume)
    assert_array_equal(tifffile.imread(rewrite(path, change=halve, dtype=dtype)), volume // 2)


def test_transparency_mask_page_is_copied(tmp_path):
    picture, mask = noise(6, 9), noise(6, 9, seed=1) > 99
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        file.write(picture, metadata=None)
        file.write(mask, photometric="mask", subfiletype=4, metadata=None)
    result = rewrite(path, change=halve)
    assert_array_equal(tifffile.imread(result, key=0), picture // 2)
    assert_array_equal(tifffile.imread(result, key=1), mask)


def test_cmyk_is_the_picture_it_shows_and_stays_cmyk(tmp_path):
    inks = noise(6, 9, 4, high=200)
    tifffile.imwrite(path := tmp_path / "a.tif", inks, photometric="separated")
    shown = np.asarray(Image.open(path).convert("RGB"))

    assert_array_equal(planes_of(path), [shown])
    assert_array_equal(tifffile.imread(rewrite(path))[..., 3], inks[..., 3])
    result = Image.open(rewrite(path, change=halve))
    assert result.mode == "CMYK"
    assert_allclose(result.convert("RGB"), shown // 2, atol=1)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_uncompressed_ycbcr_is_upright_rgb(tmp_path, orientation):
    image = Image.fromarray(gradient())
    image.convert("YCbCr").save(path := tmp_path / "a.tif", tiffinfo={274: orientation})
    image.getexif()[274] = orientation
    assert_allclose(planes_of(path)[0], ImageOps.exif_transpose(image), atol=4)
    assert_allclose(tifffile.imread(rewrite(path)), gradient(), atol=4)


@pytest.mark.parametrize("dtype", [None, np.dtype("uint16")])
def test_tags_exif_and_orientation_are_kept(tmp_path, dtype):
    picture, profile = noise(6, 9, 3), icc_profile()
    path = tmp_path / "a.tif"
    Image.fromarray(picture).save(path, dpi=(600, 300), icc_profile=profile, exif=camera_exif(6))

    assert_array_equal(planes_of(path), [np.rot90(picture, -1)])
    with tifffile.TiffFile(rewrite(path, change=halve, dtype=dtype)) as result:
        page = result.pages[0]
        assert_array_equal(page.asarray(), picture // 2)
        assert (page.resolution, page.resolutionunit, page.iccprofile) == ((600, 300), 2, profile)
        assert (page.tags["Orientation"].value, page.tags["Make"].value) == (6, "Pinhole")
        assert page.tags["ExifTag"].value["ISOSpeedRatings"] == 800
        assert page.tags["GPSTag"].value["GPSLatitudeRef"] == "N"


@pytest.mark.parametrize("byteorder", "<>")
def test_unknown_tags_are_kept_on_each_page(tmp_path, byteorder):
    scale = (33550, "d", 3, (0.5, 0.25, 0.0), False)
    position = (286, "2I", 1, (7, 2), False)
    path = tmp_path / "a.tif"
    tifffile.imwrite(
        path, noise(2, 6, 9), byteorder=byteorder, compression="zlib", extratags=[scale, position]
    )
    with tifffile.TiffFile(rewrite(path)) as result:
        found = [(page.tags[33550].value, page.tags[286].value) for page in result.pages]
    assert found == [((0.5, 0.25, 0.0), (7, 2))] * 2
