import cv2
import imagecodecs
import numpy as np
import pytest
from imagefile.support import camera_exif, halve, icc_profile, noise, planes_of, rewrite
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence, PngImagePlugin


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_sixteen_bits_go_in_and_out_with_alpha_unchanged(tmp_path, channels):
    stored = noise(5, 7, channels, dtype=np.uint16)
    stored[0] = 4000
    path = tmp_path / "deep.png"
    path.write_bytes(imagecodecs.png_encode(stored))
    colours = slice(0, 1 if channels == 2 else 3)

    assert_array_equal(planes_of(path)[0], stored[..., colours].squeeze())
    stored[..., colours] //= 2
    assert_array_equal(imagecodecs.png_decode(rewrite(path, change=halve).read_bytes()), stored)


def test_one_bit_becomes_bytes_that_can_hold_grey(tmp_path):
    bits = noise(6, 11) > 127
    Image.fromarray(bits).save(path := tmp_path / "bits.png")
    assert_array_equal(planes_of(path)[0], bits * 255)
    assert_array_equal(Image.open(rewrite(path, change=halve)), bits * 127)


def test_palette_gives_its_colours_and_transparency(tmp_path):
    indices, palette, opacity = noise(6, 9, high=15), noise(16, 3, seed=1), noise(16, seed=2)
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    image.save(path := tmp_path / "palette.png", transparency=opacity.tobytes())

    assert_array_equal(planes_of(path)[0], palette[indices])
    assert_array_equal(
        Image.open(rewrite(path, change=halve)), np.dstack([palette[indices] // 2, opacity[indices]])
    )


def test_colour_key_marks_the_same_pixels_after_they_change(tmp_path):
    Image.fromarray(np.uint8([[50, 100, 200]])).save(path := tmp_path / "key.png", transparency=50)
    result = Image.open(rewrite(path, change=halve))
    assert result.mode == "L"
    assert np.asarray(result.convert("LA")).tolist() == [[[50, 0], [51, 255], [100, 255]]]


def test_resolution_profile_gamma_text_and_exif_are_kept(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (45455).to_bytes(4))
    chunks.add_itxt("Title", "Größe", zip=True)
    picture = noise(5, 7, 3)
    path = tmp_path / "scan.png"
    Image.fromarray(picture).save(
        path, dpi=(600, 300), icc_profile=icc_profile(), exif=camera_exif(), pnginfo=chunks
    )

    assert_array_equal(planes_of(path)[0], picture)
    info = Image.open(rewrite(path)).info
    assert info == Image.open(path).info
    assert {"dpi", "icc_profile", "gamma", "Title", "exif"} <= info.keys()


def test_alpha_is_rescaled_with_the_sample_type(tmp_path):
    stored = noise(4, 5, 4)
    Image.fromarray(stored).save(path := tmp_path / "a.png")
    result = rewrite(path, change=lambda plane: plane * 257, dtype=np.dtype("uint16"), white=65535)
    assert_array_equal(
        cv2.imread(str(result), cv2.IMREAD_UNCHANGED)[..., [2, 1, 0, 3]], stored.astype(int) * 257
    )


@pytest.mark.parametrize("poster", [False, True])
def test_animation_keeps_frames_and_timing(tmp_path, poster):
    frames = noise(3 + poster, 6, 8, 3)
    first, *others = map(Image.fromarray, frames)
    path = tmp_path / "moving.png"
    first.save(
        path, save_all=True, append_images=others, duration=[40, 1500, 70], loop=2, default_image=poster
    )

    assert_array_equal(planes_of(path), frames[poster:])
    result = Image.open(rewrite(path, change=halve))
    assert result.default_image == poster
    assert_array_equal(result, frames[0] if poster else frames[0] // 2)
    shown = [(np.array(frame), frame.info.get("duration")) for frame in ImageSequence.Iterator(result)][
        poster:
    ]
    assert_array_equal([pixels for pixels, _ in shown], frames[poster:] // 2)
    assert ([duration for _, duration in shown], result.info["loop"]) == ([40, 1500, 70], 2)


def test_sixteen_bit_animation_keeps_its_depth(tmp_path):
    frames = noise(2, 6, 8, 3, dtype=np.uint16)
    (path := tmp_path / "deep.png").write_bytes(imagecodecs.apng_encode(frames))
    assert_array_equal(imagecodecs.apng_decode(rewrite(path, change=halve).read_bytes()), frames // 2)
