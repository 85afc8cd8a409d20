"""AVIF, HEIC, JPEG XL and JPEG 2000 at their own depth; and TGA."""

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from imagefile.support import (
    camera_exif,
    gradient,
    halve,
    icc_profile,
    noise,
    planes_of,
    read_heic,
    restored,
    rewrite,
    write_heic,
)
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, ImageSequence

from snis_cli.imagefile import looks_like_image, open_image

ENCODERS = {
    ".avif": lambda pixels, bits: imagecodecs.avif_encode(pixels, 100, bitspersample=bits),
    ".jxl": lambda pixels, bits: imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=bits),
    ".jp2": lambda pixels, bits: imagecodecs.jpeg2k_encode(pixels, 0, bitspersample=bits),
    ".j2k": lambda pixels, bits: imagecodecs.jpeg2k_encode(pixels, 0, bitspersample=bits, codecformat="j2k"),
}
DECODERS = {".avif": imagecodecs.avif_decode, ".jxl": imagecodecs.jpegxl_decode}


def saved(path, pixels, bits):
    if path.suffix == ".heic":
        return write_heic(path, pixels, bits)
    path.write_bytes(ENCODERS[path.suffix](pixels, bits))
    return path


def loaded(path):
    if path.suffix == ".heic":
        return np.array(read_heic(path))
    return DECODERS.get(path.suffix, imagecodecs.jpeg2k_decode)(path.read_bytes())


@pytest.mark.parametrize("channels", [(), (3,), (4,)], ids=["grey", "RGB", "RGBA"])
@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("suffix", [".heic", *ENCODERS])
def test_lossless_stays_lossless_at_its_own_depth(tmp_path, suffix, bits, channels):
    stored = noise(21, 31, *channels, dtype=np.uint8 if bits == 8 else np.uint16, high=2**bits - 1)
    path, expected = saved(tmp_path / f"a{suffix}", stored, bits), stored.copy()
    np.atleast_3d(expected)[..., :3] //= 2
    assert_array_equal(planes_of(path), [stored[..., :3] if channels else stored])
    result, warnings = restored(path)
    assert_array_equal(loaded(result), expected, strict=True)
    with open_image(result) as image:
        assert (image.white, warnings, result.read_bytes()[:2]) == (2**bits - 1, "", path.read_bytes()[:2])


@pytest.mark.parametrize(
    ("name", "dtype", "bits"),
    [("a.jp2", "int16", 16), ("a.jp2", "uint16", 16), ("a.jxl", "uint16", 16), ("a.jxl", "float32", None)],
)
def test_the_widest_samples(tmp_path, name, dtype, bits):
    path = saved(tmp_path / name, stored := noise(9, 12, 3, dtype=dtype), bits)
    assert_array_equal(loaded(restored(path)[0]), stored // 2, strict=True)


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".jxl"])
def test_ten_bits_look_the_same_in_a_png_and_back(tmp_path, suffix):
    stored = noise(20, 30, 3, dtype=np.uint16, high=1023)
    png, _ = restored(saved(tmp_path / f"a{suffix}", stored, 10), "a.png", lambda plane: plane)
    assert_allclose(imagecodecs.imread(png) / 65535, stored / 1023, atol=1e-5)
    back, warnings = restored(png, f"b{suffix}", lambda plane: plane)
    assert_allclose(loaded(back) / (65535 if suffix == ".jxl" else 4095), stored / 1023, atol=2e-4)
    assert ("scaled to 12" in warnings) == (suffix != ".jxl")


@pytest.mark.parametrize("orientation", [2, 6, 7])
@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_a_phones_picture_stays_upright_small_and_described(tmp_path, suffix, orientation):
    stored = Image.fromarray(gradient()).resize((120, 72), Image.BICUBIC)
    stored.info |= {"exif": camera_exif(orientation), "icc_profile": (profile := icc_profile())}
    upright, path = np.int32(ImageOps.exif_transpose(stored)), tmp_path / f"a{suffix}"
    if suffix == ".heic":
        write_heic(path, np.asarray(stored), quality=80, **stored.info)
    else:
        stored.save(path, quality=90, **stored.info)
    assert_allclose(planes_of(path)[0], upright, atol=8)

    result, _ = restored(path)
    image = read_heic(result).to_pillow() if suffix == ".heic" else Image.open(result)
    assert_allclose(np.int32(ImageOps.exif_transpose(image)), upright // 2, atol=6)
    assert (image.info["icc_profile"], image.getexif().get_ifd(34665)[34855]) == (profile, 800)
    assert result.stat().st_size < 1.5 * path.stat().st_size
    assert_allclose(
        np.int32(ImageOps.exif_transpose(Image.open(restored(path, "a.png")[0]))), upright // 2, atol=6
    )


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".png"])
def test_hdr_colours_keep_their_meaning(tmp_path, suffix):
    stored = noise(20, 30, 3, dtype=np.uint16, high=1023)
    path = write_heic(tmp_path / "a.heic", stored, 10, color_primaries=9, transfer_characteristics=18)
    assert (b"cICP\x09\x12" if suffix == ".png" else b"nclx\0\x09\0\x12") in restored(path, f"b{suffix}")[
        0
    ].read_bytes()
    assert "cICP" in restored(path, "b.tif")[1]


def test_further_pictures_of_a_heic_are_named(tmp_path):
    both = pillow_heif.from_pillow(Image.fromarray(gradient()))
    both.add_from_pillow(Image.fromarray(noise(20, 20, 3)))
    both.save(path := tmp_path / "a.heic")
    assert all(
        "dropped" in (said := restored(path, name)[1]) and "further pictures" in said
        for name in (None, "a.png")
    )


@pytest.mark.parametrize(("kind", "name"), [(b"auxid:2", "depth map"), (b"auxid:9", "gain map")])
def test_the_maps_of_a_heic_are_named(tmp_path, kind, name):
    """pillow-heif writes no auxiliary image but alpha, so that is given another meaning."""
    path = write_heic(tmp_path / "a.heic", noise(20, 20, 4))
    path.write_bytes(path.read_bytes().replace(b"auxid:1", kind))
    assert name in restored(path)[1]


@pytest.mark.parametrize("kind", [b"mpvd", b"sefd"])
@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_a_motion_photos_video_is_named_and_no_longer_announced(tmp_path, suffix, kind):
    path, xmp = tmp_path / f"a{suffix}", b'<x Camera:MotionPhoto="1"/>'
    if suffix == ".heic":
        write_heic(path, gradient(), xmp=xmp)
    else:
        Image.fromarray(gradient()).save(path, xmp=xmp)
    path.write_bytes(path.read_bytes() + b"\0\0\0\x14%b\0\0\0\x0cftypmp42" % kind)
    result, warnings = restored(path)
    assert "video" in warnings and b'MotionPhoto="0"' in result.read_bytes()


def test_animated_avif(tmp_path):
    first, second = (Image.fromarray(gradient() // each) for each in (1, 2))
    first.save(
        path := tmp_path / "a.avif", save_all=True, append_images=[second], duration=[40, 90], quality=95
    )
    shown = [
        (np.int32(each), each.info["duration"])
        for each in ImageSequence.Iterator(Image.open(restored(path)[0]))
    ]
    assert [duration for _, duration in shown] == [40, 90]
    assert_allclose(shown[1][0], gradient() // 4, atol=6)


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".jxl", ".jp2", ".webp", ".jpg"])
def test_quality_trades_size_for_error(tmp_path, suffix):
    Image.fromarray(noise(16, 16, 3)).resize((96, 96), Image.BICUBIC).save(path := tmp_path / "a.png")
    low, high = (restored(path, f"{quality}{suffix}", quality=quality)[0] for quality in (30, 90))
    errors = [np.std(planes_of(each)[0] - planes_of(path)[0] / 2) for each in (low, high)]
    assert low.stat().st_size < high.stat().st_size and errors[1] < min(errors[0], 6)
    assert "--quality has no effect" in restored(path, quality=50)[1]


def test_lossy_jpeg_xl_keeps_a_profile_that_is_not_srgb(tmp_path):
    profile = imagecodecs.cms_profile("adobergb")
    Image.fromarray(gradient()).save(path := tmp_path / "a.png", icc_profile=profile)
    result = Image.open(restored(restored(path, "a.jxl", lambda plane: plane, quality=98)[0], "b.png")[0])
    shown = [
        imagecodecs.cms_transform(
            np.asarray(pixels), each, imagecodecs.cms_profile("srgb"), colorspace="rgb", outcolorspace="rgb"
        )
        for pixels, each in ((result, result.info["icc_profile"]), (gradient() // 2, profile))
    ]
    assert np.abs(np.int32(shown[0]) - shown[1]).mean() < 2


def test_jpeg_2000_keeps_its_resolution_and_names_what_cannot_follow(tmp_path):
    Image.fromarray(gradient()).save(path := tmp_path / "a.tif", dpi=(600, 300))
    path = restored(path, "a.jp2")[0]
    path.write_bytes(path.read_bytes() + b"\0\0\0\x0exml <gml/>")
    assert b"<gml/>" in restored(path)[0].read_bytes()
    result, warnings = restored(path, up=2)
    assert b"<gml/>" not in result.read_bytes() and "xml boxes" in warnings
    assert_allclose(Image.open(result).info["dpi"], (1200, 600))


@pytest.mark.parametrize("mode", ["L", "P", "RGBA"])
def test_tga(tmp_path, mode):
    image = Image.fromarray(noise(6, 9, 4))
    (image := image if mode == "RGBA" else image.convert("RGB").convert(mode)).save(
        path := tmp_path / "a.tga"
    )
    expected = np.array(image.convert("RGBA"))
    expected[..., :3] //= 2
    assert_array_equal(Image.open(rewrite(path, change=halve)).convert("RGBA"), expected)
    assert not looks_like_image(path.rename(tmp_path / "a.dat")), "its start is that of many a binary file"
