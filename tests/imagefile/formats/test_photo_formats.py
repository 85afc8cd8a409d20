"""JPEG, BMP, WebP and GIF."""

import cv2
import numpy as np
import pytest
import tifffile
from imagefile.support import camera_exif, gradient, halve, icc_profile, noise, planes_of, rewrite
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, ImageSequence, IptcImagePlugin


def shown(path):
    return np.asarray(ImageOps.exif_transpose(Image.open(path)))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.png"])
def test_planes_are_upright_and_outputs_display_the_same_way_up(tmp_path, name, orientation):
    Image.fromarray(gradient()).save(path := tmp_path / name, exif=camera_exif(orientation))
    assert_array_equal(planes_of(path), [shown(path)])
    assert Image.open(rewrite(path)).getexif()[274] == orientation
    for output in (name, "b.png", "b.jpg", "b.tif", "b.bmp"):
        assert_allclose(shown(rewrite(path, output, halve)), shown(path) // 2, atol=4)


def test_jpeg_keeps_every_metadata_segment(tmp_path):
    caption = b"\x1c\x02\x78\x00\x03sea"
    iptc = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + len(caption).to_bytes(4) + caption
    segment = b"\xff\xed" + (len(iptc) + 2).to_bytes(2) + iptc
    metadata = {
        "dpi": (600, 300),
        "icc_profile": icc_profile(),
        "exif": camera_exif(),
        "comment": b"hi",
        "xmp": b"<x/>",
    }
    Image.fromarray(gradient()).save(path := tmp_path / "a.jpg", extra=segment, **metadata)

    result = Image.open(rewrite(path))
    assert {key: result.info[key] for key in metadata} == metadata
    assert IptcImagePlugin.getiptcinfo(result) == {(2, 120): b"sea"}


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
def test_metadata_crosses_formats(tmp_path, source, target):
    profile = icc_profile()
    Image.fromarray(gradient()).save(
        path := tmp_path / source, dpi=(600, 300), icc_profile=profile, exif=camera_exif()
    )
    with Image.open(rewrite(path, target)) as result:
        assert_allclose(np.float64(result.info["dpi"]), (600, 300), atol=0.02)
        assert result.info["icc_profile"] == profile
        assert (result.getexif()[271], result.getexif().get_ifd(34665)[34855]) == ("Pinhole", 800)


def test_resolution_turns_with_the_picture(tmp_path):
    Image.fromarray(gradient()).save(path := tmp_path / "a.jpg", dpi=(600, 300), exif=camera_exif(6))
    with tifffile.TiffFile(rewrite(path, "a.tif")) as result:
        assert (result.pages[0].shape, result.pages[0].resolution) == ((40, 24, 3), (300, 600))


def test_cmyk_jpeg_is_the_picture_it_shows(tmp_path):
    inks = np.dstack([gradient(), gradient()[..., 1] // 2])
    profile = bytes(16) + b"CMYK" + bytes(108)
    Image.frombytes("CMYK", (40, 24), inks.tobytes()).save(path := tmp_path / "a.jpg", icc_profile=profile)
    picture = np.asarray(Image.open(path).convert("RGB"))

    assert_array_equal(planes_of(path), [picture])
    result = Image.open(rewrite(path, change=halve))
    assert (result.mode, result.info["icc_profile"]) == ("CMYK", profile)
    assert_allclose(result.convert("RGB"), picture // 2, atol=3)
    assert "icc_profile" not in Image.open(rewrite(path, "a.png")).info


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_bmp(tmp_path, mode):
    image = Image.fromarray(noise(6, 9, 3)).convert(mode)
    image.save(path := tmp_path / "a.bmp", dpi=(600, 300))
    result = Image.open(rewrite(path, change=halve))
    assert_array_equal(result, np.asarray(image.convert("L" if mode in "1L" else "RGB")) // 2)
    assert result.info["dpi"] == Image.open(path).info["dpi"]


@pytest.mark.parametrize("name", ["a.bmp", "a.webp", "a.png", "a.tif"])
def test_alpha_is_unchanged(tmp_path, name):
    stored = noise(6, 9, 4)
    stored[..., 3] |= 1
    cv2.imwrite(str(path := tmp_path / name), stored)
    assert_array_equal(planes_of(path), [stored[..., 2::-1]])
    stored[..., :3] //= 2
    assert_array_equal(np.asarray(Image.open(rewrite(path, change=halve)))[..., [2, 1, 0, 3]], stored)


@pytest.mark.parametrize("name", ["a.gif", "a.webp"])
def test_animation_keeps_frames_and_timing(tmp_path, name):
    frames = noise(3, 16, 16, 3)
    frames[0] = frames[0, ..., :1]  # Colour first appears in the second frame.
    first, *others = map(Image.fromarray, frames)
    first.save(
        path := tmp_path / name,
        save_all=True,
        append_images=others,
        duration=[40, 500, 70],
        loop=3,
        lossless=True,
    )

    assert_array_equal(planes_of(path), frames)
    result = Image.open(rewrite(path, change=halve))
    assert result.info["loop"] == 3
    seen = [
        (np.array(frame.convert("RGB")), frame.info["duration"]) for frame in ImageSequence.Iterator(result)
    ]
    assert_array_equal([pixels for pixels, _ in seen], frames // 2)
    assert [duration for _, duration in seen] == [40, 500, 70]


def test_gif_keeps_frames_that_restoration_made_equal(tmp_path):
    first, *others = map(Image.fromarray, noise(3, 6, 9))
    first.save(path := tmp_path / "a.gif", save_all=True, append_images=others)
    result = Image.open(rewrite(path, change=np.ones_like))
    assert (result.n_frames, "loop" in result.info) == (3, False)


def test_grey_gif_is_grey_and_exact(tmp_path):
    levels = np.arange(256, dtype=np.uint8).reshape(16, 16)
    Image.fromarray(levels).save(path := tmp_path / "a.gif", comment=b"scan")
    assert_array_equal(planes_of(path), [levels])
    result = Image.open(rewrite(path, change=lambda plane: 255 - plane))
    assert_array_equal(result.convert("L"), 255 - levels)
    assert result.info["comment"] == b"scan"


def test_gif_transparency_moves_with_the_frames(tmp_path):
    frames = noise(3, 6, 9, 4)
    frames[..., 3] = np.where(frames[..., 3] > 99, 255, 0)
    first, *others = map(Image.fromarray, frames)
    first.save(path := tmp_path / "a.gif", save_all=True, append_images=others, disposal=2)
    result = Image.open(rewrite(path, change=halve))
    alphas = [np.array(frame.convert("RGBA"))[..., 3] for frame in ImageSequence.Iterator(result)]
    assert_array_equal(alphas, frames[..., 3])
