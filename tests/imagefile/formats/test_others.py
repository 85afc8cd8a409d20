"""The formats that imageio serves, against imagecodecs and Pillow."""

import imagecodecs
import numpy as np
import pytest
from imagefile.support import halve, noise, planes_of, rewrite
from numpy.testing import assert_array_equal
from PIL import Image

from snis_cli.errors import SnisError
from snis_cli.imagefile import looks_like_image


@pytest.mark.parametrize("kind", ["jp2", "j2k"])
@pytest.mark.parametrize(
    "picture", [noise(20, 30, 3), noise(20, 30, dtype=np.uint16)], ids=["RGB", "16 bits"]
)
def test_jpeg_2000_is_written_without_loss(tmp_path, kind, picture):
    (path := tmp_path / f"a.{kind}").write_bytes(imagecodecs.jpeg2k_encode(picture, 0, codecformat=kind))
    assert_array_equal(planes_of(path), [picture])
    result = rewrite(path, change=halve).read_bytes()
    assert result[:4] == path.read_bytes()[:4]
    assert_array_equal(imagecodecs.jpeg2k_decode(result), picture // 2, strict=True)


def test_jpeg_2000_that_would_be_cut_to_8_bits_is_refused(tmp_path):
    (path := tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(noise(20, 30, 3, dtype=np.uint16)))
    with pytest.raises(SnisError, match="convert it to TIFF"):
        planes_of(path)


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
