"""Every format keeps one contract, judged by its own library: pixels, metadata, damage, and its extra."""

import struct
import sys
import zlib

import imagecodecs
import mrcfile
import numpy as np
import pikepdf
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from imagefile.support import (
    camera_exif,
    gradient,
    icc_profile,
    planes_of,
    read_heic,
    restored,
    write_dicom,
    write_heic,
    write_ome_zarr,
)
from numpy.testing import assert_allclose
from PIL import Image

from snis_cli.errors import SnisError
from snis_cli.imagefile import looks_like_image, open_image, why_unread
from snis_cli.imagefile.registry import BY_EXTENSION, FORMATS

GREY = gradient(32, 40)[..., 1].copy()
every_format = pytest.mark.parametrize("suffix", [known.extensions[0] for known in FORMATS])
NEW = [".avif", ".heic", ".jxl", ".jp2", ".dcm", ".pdf"]


def first_image(path):
    with pikepdf.open(path) as pdf:
        return pikepdf.PdfImage(pdf.pages[0].Resources.XObject.A).as_pil_image().copy()


def write_pdf(path, pixels):
    with pikepdf.new() as pdf:
        image = pdf.make_stream(zlib.compress(pixels.tobytes()), Filter=pikepdf.Name.FlateDecode)
        image.Subtype, image.ColorSpace, image.BitsPerComponent = (
            pikepdf.Name.Image,
            pikepdf.Name.DeviceGray,
            8,
        )
        image.Height, image.Width = pixels.shape
        page = pdf.add_blank_page()
        page.Resources, page.Contents = pikepdf.Dictionary(XObject={"/A": image}), pdf.make_stream(b"/A Do")
        pdf.save(path)


def by_imagecodecs(name, **options):
    encode, decode = (getattr(imagecodecs, f"{name}_{way}") for way in ("encode", "decode"))
    return lambda path, pixels: path.write_bytes(encode(pixels, **options)), lambda path: decode(
        path.read_bytes()
    )


BY_PILLOW = (
    lambda path, pixels: Image.fromarray(pixels).save(path, quality=100, lossless=True),
    lambda path: Image.open(path).convert("L"),
)
LIBRARIES = {
    ".tif": (tifffile.imwrite, tifffile.imread),
    ".npy": (np.save, np.load),
    ".fits": (fits.writeto, fits.getdata),
    ".mrc": (mrcfile.write, mrcfile.read),
    ".zarr": (
        lambda path, pixels: write_ome_zarr(path, pixels, "yx"),
        lambda path: zarr.open(str(path))["s0"][:],
    ),
    ".jp2": by_imagecodecs("jpeg2k", level=0),
    ".jxl": by_imagecodecs("jpegxl", lossless=True),
    ".avif": by_imagecodecs("avif", level=100),
    ".heic": (write_heic, lambda path: np.array(read_heic(path))),
    ".dcm": (write_dicom, lambda path: pydicom.dcmread(path).pixel_array),
    ".pdf": (write_pdf, first_image),
}


def sample(folder, suffix):
    LIBRARIES.get(suffix, BY_PILLOW)[0](path := folder / f"a{suffix}", GREY)
    return path


@every_format
def test_pixels_are_read_and_written_as_the_library_means_them(tmp_path, suffix):
    path, tolerance = sample(tmp_path, suffix), suffix == ".jpg"
    assert_allclose(
        np.int32(planes_of(path)), [GREY] if suffix != ".webp" else [np.dstack([GREY] * 3)], atol=tolerance
    )
    result, warnings = restored(path)
    assert_allclose(np.int32(LIBRARIES.get(suffix, BY_PILLOW)[1](result)), GREY // 2, atol=2 * tolerance)
    assert warnings == ""
    if suffix != ".zarr":
        assert restored(path, f"again{suffix}")[0].read_bytes() == result.read_bytes()


def stated(path):
    """What the format's own library finds in it, or else which of our texts are in its bytes."""
    if path.suffix == ".heic":
        info = read_heic(path).info
    elif path.suffix in (".png", ".jpg", ".webp", ".avif", ".bmp", ".gif"):
        (image := Image.open(path)).load()
        info = image.info
    else:
        content = b"" if path.is_dir() else path.read_bytes()
        info = {
            "icc_profile": icc_profile()[100:] in content,
            "exif": b"Pinhole" in content,
            "xmp": b"<x/>" in content,
        }
        if path.suffix == ".jxl":  # It codes sRGB's profile as a flag. Another profile has a test of its own.
            info["icc_profile"] = True
        elif path.suffix == ".pdf":
            with pikepdf.open(path) as pdf:
                info["icc_profile"] = pikepdf.PdfImage(pdf.pages[0].Resources.XObject.Scan).icc
    return {
        name
        for key, name in (("icc_profile", "ICC profile"), ("exif", "EXIF"), ("xmp", "XMP"))
        if info.get(key)
    }


@every_format
def test_metadata_from_another_format_is_kept_or_named(tmp_path, suffix):
    Image.fromarray(gradient()).save(
        path := tmp_path / "a.webp", icc_profile=icc_profile(), exif=camera_exif(), xmp=b"<x/>"
    )
    if suffix in (".dcm", ".mrc"):
        with pytest.raises(SnisError, match="cannot hold"):
            restored(path, f"b{suffix}")
        return
    result, warnings = restored(path, f"b{suffix}")
    assert stated(result) == {name for name in ("ICC profile", "EXIF", "XMP") if name not in warnings}
    assert stated(restored(result)[0]) == stated(result), "and a copy in the same format keeps it"


def refused(path):
    """Whether reading or writing it again gives one line that names it. Anything else may only succeed."""
    try:
        restored(path)
    except SnisError as error:
        assert path.name in str(error) and "\n" not in str(error)
        return True
    return False


@pytest.mark.parametrize("suffix", [*NEW, ".tga"])
def test_a_cut_file_is_refused(tmp_path, capfd, suffix):
    content = (path := sample(tmp_path, suffix)).read_bytes()
    for length in range(0, len(content) - 30 * (suffix == ".tga") - 2, len(content) // 25):
        path.write_bytes(content[:length])
        assert refused(path), length
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", NEW)
def test_changed_bytes_give_one_line_or_a_picture(tmp_path, capfd, suffix):
    content, random = (path := sample(tmp_path, suffix)).read_bytes(), np.random.default_rng(0)
    count = 0
    for _ in range(25):
        changed = np.frombuffer(content, np.uint8).copy()
        changed[random.integers(0, min(len(content), 700), 6)] = random.integers(0, 256, 6)
        path.write_bytes(changed.tobytes())
        count += refused(path)
    assert count > 5
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("side", [40_000, 65_000])
@pytest.mark.parametrize("suffix", NEW)
def test_a_huge_declared_size_is_refused_on_opening(tmp_path, suffix, side):
    content = bytearray((path := sample(tmp_path, suffix)).read_bytes())
    if suffix in (".avif", ".heic"):
        struct.pack_into(">II", content, content.index(b"ispe") + 8, side, side)
    elif suffix == ".jp2":
        struct.pack_into(">II", content, content.index(b"\xff\x51") + 6, side, side)
    elif suffix == ".jxl":
        # Not small; the height in 18 bits; square; all else by default.
        content = b"\xff\x0a" + (2 << 1 | side - 1 << 3 | 1 << 21 | 3 << 24).to_bytes(4, "little") + bytes(50)
    elif suffix == ".dcm":
        for element in (b"\x10", b"\x11"):
            struct.pack_into("<H", content, content.index(b"\x28\0%b\0US" % element) + 8, side)
    else:
        content = content.replace(b"/Height 32", b"/Height %d" % side).replace(
            b"/Width 40", b"/Width %d" % side
        )
    path.write_bytes(content)
    with pytest.raises(SnisError, match="over the limit" if side > 64_000 else "over the limit|truncated"):
        open_image(path)


@pytest.mark.parametrize("side", [41, 15_000])
@pytest.mark.parametrize("writer", ["still", "with alpha and EXIF", "animation"])
def test_an_avif_is_not_stretched_to_its_declared_size(tmp_path, writer, side):
    path, picture = sample(tmp_path, ".avif"), Image.fromarray(GREY)
    if writer == "animation":
        picture.save(path, save_all=True, append_images=[picture.rotate(180)])
    elif writer != "still":
        Image.fromarray(np.dstack([GREY] * 4)).save(path, exif=camera_exif(6))
    open_image(path)
    content = path.read_bytes()
    for scale in (1, 2**16):  # A track's size is in fixed point.
        content = content.replace(
            *(struct.pack(">II", a * scale, b * scale) for a, b in ((40, 32), (side, side)))
        )
    path.write_bytes(content)
    with pytest.raises(SnisError, match="holds fewer"):
        open_image(path)


def test_a_huge_size_that_every_header_of_a_jpeg_2000_repeats_is_refused(tmp_path):
    content, huge = (path := sample(tmp_path, ".jp2")).read_bytes(), struct.pack(">II", 15_000, 15_000)
    for sides in (GREY.shape, GREY.shape[::-1]):
        content = content.replace(struct.pack(">II", *sides), huge)
    path.write_bytes(content)
    with pytest.raises(SnisError, match="truncated"):
        open_image(path)


@pytest.mark.parametrize("known", [each for each in FORMATS if each.extra], ids=lambda known: known.name)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, known):
    path, (extra, library) = sample(tmp_path, known.extensions[0]), known.extra
    ours = f"snis_cli.imagefile.formats.{known.module or known.name.lower()}"
    for name in list(sys.modules):
        if name.startswith(ours):
            monkeypatch.delitem(sys.modules, name)
        elif name.partition(".")[0] == library:
            monkeypatch.setitem(sys.modules, name, None)
    command = f"pip install 'snis-cli[{extra}]'"
    with pytest.raises(SnisError) as raised:
        open_image(path)
    assert command in str(raised.value)
    assert looks_like_image(path) == (extra in ("fits", "mrc", "zarr")), "those have always failed the batch"
    assert looks_like_image(path) or command in why_unread(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.CR3", "raw.*darktable"),
        ("a.mov", "video.*ffmpeg"),
        ("a.b.nd2", "ND2.*bfconvert"),
        ("a.nii.gz", "NIfTI"),
        ("a.ico", "icon.*ImageMagick"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_converter(tmp_path, name, words):
    (path := tmp_path / name).write_bytes(b"\0\0\0\x18ftypcrx " + bytes(99))
    with pytest.raises(SnisError, match=words) as raised:
        open_image(path)
    assert not looks_like_image(path) and str(raised.value) == f"{path}: {why_unread(path)}"


@pytest.mark.parametrize("suffix", NEW)
def test_content_decides_and_other_files_are_no_pictures(tmp_path, suffix):
    (note := tmp_path / "note.txt").write_text("rescan the second box")
    path = sample(tmp_path, suffix)
    assert why_unread(note) is why_unread(path) is None
    if suffix != ".jxl":  # A bare codestream has only two bytes to go by.
        with open_image(path.rename(tmp_path / "IM0001")) as image:
            assert image.format == BY_EXTENSION[suffix].name
