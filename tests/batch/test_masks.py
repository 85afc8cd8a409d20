"""Masks as people paint and save them."""

import numpy as np
import pillow_heif
import pytest
import tifffile
from pictures import COLOUR, PHOTO, holes
from PIL import Image, ImageDraw

from snis_cli import Noise, SnisError, restore
from snis_cli.batch.masks import looks_inverted, marks_anything, marks_of
from snis_cli.imagefile import open_image


def painted(mode, background, paint):
    picture = Image.new(mode, (80, 64), background)
    ImageDraw.Draw(picture).line((5, 10, 75, 50), fill=paint, width=4)
    return picture


STROKE = np.array(painted("L", 0, 255)) > 0


def read(picture, path, **options):
    picture.save(path, **options)
    with open_image(path) as mask:
        (marks,) = marks_of(mask)
        assert marks_anything(mask) == marks[:, :].any()
        return marks[:, :]


@pytest.mark.parametrize(
    ("mode", "background", "paint"),
    [
        ("RGBA", (0, 0, 0, 0), "black"),
        ("RGBA", (255, 255, 255, 0), "white"),
        ("RGBA", (255, 255, 255, 0), (255, 0, 0, 100)),
        ("LA", (255, 0), (0, 255)),
        ("RGBA", "black", "blue"),
        ("L", 0, 1),
    ],
)
@pytest.mark.parametrize("name", ["m.png", "m.tif"])
def test_what_was_painted_is_missing(tmp_path, name, mode, background, paint):
    np.testing.assert_array_equal(read(painted(mode, background, paint), tmp_path / name), STROKE)


def test_a_transparent_corner_does_not_make_the_black_background_a_mark(tmp_path):
    picture = painted("RGBA", "black", "white")
    picture.putpixel((0, 0), (255, 255, 255, 0))
    np.testing.assert_array_equal(read(picture, tmp_path / "m.png"), STROKE)


@pytest.mark.parametrize(("mode", "paint"), [("L", 255), ("L", 90), ("RGB", "red")])
def test_the_ringing_of_a_jpeg_is_no_mark(tmp_path, mode, paint):
    marks = read(painted(mode, 0, paint), tmp_path / "m.jpg", quality=80)
    assert (marks != STROKE).sum() < 0.1 * STROKE.sum()


def test_the_ringing_of_a_lossy_layer_is_no_mark(tmp_path):
    pillow_heif.from_pillow(painted("RGBA", (0, 0, 0, 0), "black")).save(path := tmp_path / "m.heic")
    with open_image(path) as mask:
        assert (next(marks_of(mask))[:, :] != STROKE).sum() < 0.1 * STROKE.sum()


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"photometric": "minisblack"}])
def test_true_is_missing_in_a_boolean_tiff(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "m.tif", STROKE, **options)
    with open_image(path) as mask:
        np.testing.assert_array_equal(next(marks_of(mask))[:, :], STROKE)


@pytest.mark.parametrize("tags", [{262: 0}, {262: 0, 305: "tifffile.py"}])
def test_white_is_missing_in_a_fax(tmp_path, tags):
    marks = read(Image.fromarray(STROKE), tmp_path / "m.tif", compression="group4", tiffinfo=tags)
    np.testing.assert_array_equal(marks, STROKE)


@pytest.mark.parametrize(
    ("marks", "inverted"),
    [(~STROKE, True), (STROKE, False), (holes((64, 80), 0.9), False), (STROKE[:3, :3], False)],
    ids=["black on white", "white on black", "scattered", "tiny"],
)
def test_only_solid_marks_over_most_of_a_mask_look_inverted(tmp_path, marks, inverted):
    Image.fromarray(marks).save(path := tmp_path / "m.png")
    with open_image(path) as mask:
        assert looks_inverted(mask) == inverted


@pytest.mark.parametrize("background", ["black", (255, 255, 255, 0)])
def test_an_untouched_canvas_marks_nothing(tmp_path, background):
    assert not read(Image.new("RGBA", (9, 9), background), tmp_path / "m.png").any()


@pytest.mark.parametrize("image", [PHOTO[:24, :24], COLOUR[:24, :24]])
def test_python_takes_a_last_axis_of_one_and_masked_arrays(image):
    def filled(image, mask=None):
        return restore(image, noise=Noise("none"), mask=mask, jobs=1)

    first, second = holes((24, 24), 0.1), holes((24, 24), 0.1, seed=3)
    expected = filled(image, first | second).image

    def masked(where):
        return np.ma.array(image, mask=np.broadcast_to(where.T, image.T.shape).T)

    np.testing.assert_array_equal(filled(image, (first | second)[..., None]).image, expected)
    np.testing.assert_array_equal(filled(masked(first | second)).image, expected)
    np.testing.assert_array_equal(filled(masked(first), second).image, expected)
    assert "marks nothing" in filled(image, first & False).warnings[0]
    with pytest.raises(SnisError, match="mask is"):
        filled(masked(first), second[:5])
