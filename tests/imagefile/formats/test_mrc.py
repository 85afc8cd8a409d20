import io
import struct
import sys

import mrcfile
import numpy as np
import pytest
from imagefile.support import halve, noise, planes_of, rewrite
from numpy.testing import assert_allclose, assert_array_equal

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image

pytestmark = pytest.mark.usefixtures("small_and_large")


def valid(path):
    report = io.StringIO()
    assert mrcfile.validate(path, report), report.getvalue()
    return mrcfile.open(path)


@pytest.mark.parametrize("stored", ["i1", "<i2", ">u2", "<f4", ">f4"])
@pytest.mark.parametrize("dtype", [None, np.dtype("float32")])
def test_voxel_size_and_extended_header_are_kept_and_statistics_updated(tmp_path, stored, dtype):
    volume = (noise(3, 12, 9, high=100) + np.arange(12)[:, None]).astype(stored)
    with mrcfile.new(path := tmp_path / "a.mrc", volume) as file:
        file.voxel_size = (1.5, 2, 3)
        file.set_extended_header(np.frombuffer(b"tilt angles", "V1"))
        file.header.exttyp = b"SERI"
    assert (open_image(path).stack(), open_image(path).axes()) == ((3,), "Z")
    with valid(rewrite(path, change=halve, dtype=dtype)) as result:
        assert_array_equal(result.data, expected := volume // 2)
        assert result.data.dtype.name == (dtype or volume.dtype).name
        assert (result.voxel_size.item(), result.extended_header.tobytes()) == ((1.5, 2, 3), b"tilt angles")
        found = [result.header[name] for name in ("dmin", "dmax", "dmean", "rms")]
        assert_allclose(found, [expected.min(), expected.max(), expected.mean(), expected.std()], rtol=1e-5)


def test_voxel_size_follows_a_new_size(tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", noise(2, 7, 9, dtype=np.float32), voxel_size=3)
    with valid(rewrite(path, change=lambda plane: plane[:6:2, :8:2], downscale=2)) as result:
        assert (result.data.shape, result.voxel_size.item()) == ((2, 3, 4), (6, 6, 3))
    with valid(rewrite(path, change=lambda plane: plane.repeat(2, 0).repeat(2, 1), upscale=2)) as result:
        assert result.voxel_size.item() == (1.5, 1.5, 3)


@pytest.mark.parametrize("shape", [(6, 9), (2, 6, 9), (2, 3, 6, 9)])
def test_another_format_becomes_mrc_and_back(tmp_path, shape):
    np.save(path := tmp_path / "a.npy", array := noise(*shape))
    with valid(path := rewrite(path, "a.mrc")) as result:
        assert_array_equal(result.data, array.astype(np.uint16), strict=True)
    assert_array_equal(np.load(rewrite(path, "a.npy")), array)


def patched(path, offset, *numbers):
    mrcfile.write(path, np.int8([[-56, 5]]))
    content = bytearray(path.read_bytes())
    struct.pack_into(f"<{len(numbers)}i", content, offset, *numbers)
    path.write_bytes(content)
    return path


def test_imod_bytes_are_unsigned_and_old_files_need_no_mark(tmp_path):
    assert planes_of(rewrite(patched(tmp_path / "a.mrc", 152, 1146047817, 0)))[0].tolist() == [[200, 5]]
    assert planes_of(patched(tmp_path / "b.mrc", 208, 0, 0))[0].tolist() == [[-56, 5]]


@pytest.mark.parametrize(
    ("offset", "numbers", "message"),
    [
        (0, (10**6, 10**6), "over the limit"),
        (0, (40000, 40000, 1000), "truncated"),
        (0, (-2,), "no pixels"),
        (92, (2**31 - 1,), "truncated"),
        (12, (101,), "mode 101"),
    ],
)
def test_an_absurd_header_is_refused_on_opening(tmp_path, offset, numbers, message):
    with pytest.raises(SnisError, match=message):
        open_image(patched(tmp_path / "a.mrc", offset, *numbers))


def test_without_mrcfile_the_extra_is_named(tmp_path, monkeypatch):
    path = patched(tmp_path / "a.mrc", 0)
    monkeypatch.delitem(sys.modules, "snis_cli.imagefile.formats.mrc", raising=False)
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(SnisError, match=r"a\.mrc.*pip install 'snis-cli\[mrc\]'"):
        open_image(path)
