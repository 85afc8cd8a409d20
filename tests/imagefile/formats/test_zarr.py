import json
import sys

import numpy as np
import pytest
import tifffile
import zarr
from imagefile.support import halve, noise, planes_of, rewrite, write_ome_zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.transform import downscale_local_mean

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image

both_versions = pytest.mark.parametrize("version", ["0.4", "0.5"])


def with_labels(path, version):
    image, cells = noise(2, 3, 12, 18, dtype=np.uint16), noise(2, 3, 12, 18, high=5, seed=1)
    group = write_ome_zarr(path, image, "czyx", version=version, chunks=(1, 2, 8, 8))
    group.attrs["note"] = "µ"
    group.create_group("labels", attributes={"labels": ["cells"]})
    write_ome_zarr(path / "labels" / "cells", cells, "czyx", version=version)
    return image, cells


@both_versions
@pytest.mark.parametrize("dtype", [None, np.dtype("float32")])
def test_axes_scales_and_labels_are_kept_and_levels_rebuilt(tmp_path, version, dtype):
    image, cells = with_labels(path := tmp_path / "a.ome.zarr", version)
    zarr.consolidate_metadata(str(path))
    with open_image(path) as opened:
        assert (opened.stack(), opened.axes()) == ((2, 3), "CZ")
    assert_array_equal(planes_of(path), image.reshape(6, 12, 18))

    before, after = (
        zarr.open_group(each, mode="r") for each in (path, rewrite(path, None, halve, dtype=dtype))
    )
    assert (after.metadata.zarr_format, dict(after.attrs)) == (
        before.metadata.zarr_format,
        dict(before.attrs),
    )
    assert_array_equal(after["s0"][:], (image // 2).astype(dtype or np.uint16), strict=True)
    assert_allclose(after["s1"][:], downscale_local_mean(image // 2, (1, 1, 2, 2)), atol=0.5)
    assert_array_equal(after["labels/cells/s0"][:], cells)
    assert after["labels/cells"].attrs == before["labels/cells"].attrs


@both_versions
def test_scales_and_labels_follow_a_new_size(tmp_path, version):
    image, cells = with_labels(path := tmp_path / "a.zarr", version)
    result = rewrite(path, change=lambda plane: plane.repeat(2, 0).repeat(2, 1), upscale=2)
    after = zarr.open_group(result, mode="r")
    assert_array_equal(after["s1"][:], image)
    assert_array_equal(after["labels/cells/s0"][:], cells.repeat(2, 2).repeat(2, 3))
    for group in (after, after["labels/cells"]):
        scale, shift = group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"][0][
            "coordinateTransformations"
        ]
        assert (scale["scale"], shift["translation"]) == ([2, 2, 0.25, 0.25], [0, 0, -0.125, -0.125])


def test_levels_of_odd_sides_and_of_less_depth(tmp_path):
    image = noise(4, 5, 7, dtype=np.float32)
    group = write_ome_zarr(path := tmp_path / "a.zarr", image, "zyx", chunks=(1, 2, 2), shards=(2, 4, 4))
    group.create_array("s1", shape=(2, 2, 4), dtype="float32", overwrite=True)
    expected = downscale_local_mean(np.pad(image[:, :4], [(0, 0), (0, 0), (0, 1)], "edge"), 2)
    assert_allclose(zarr.open_group(rewrite(path))["s1"][:], expected, atol=1e-6)


def test_every_image_of_a_plate_is_restored(tmp_path):
    zarr.create_group(str(path := tmp_path / "plate.zarr"), attributes={"ome": {"plate": {}}})
    wells = {"A/1": noise(6, 9), "B/1": noise(4, 5, seed=1)}
    for name, well in wells.items():
        write_ome_zarr(path / name, well, "yx")
    result = rewrite(path, change=halve)
    for name, well in wells.items():
        assert_array_equal(zarr.open_array(result / name / "s0")[:], well // 2)


def test_other_formats_become_ome_zarr_and_back(tmp_path):
    stack = noise(2, 3, 6, 1100)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    group = zarr.open_group(result := rewrite(path, "a.zarr"))
    (multiscale,) = group.attrs["ome"]["multiscales"]
    assert [axis["name"] for axis in multiscale["axes"]] == list("czyx")
    assert [group[level["path"]].shape for level in multiscale["datasets"]] == [
        (3, 2, 6, 1100),
        (3, 2, 3, 550),
    ]
    assert_array_equal(np.load(rewrite(result, "a.npy")), stack.swapaxes(0, 1))

    Image.fromarray(picture := noise(6, 9, 3)).save(path := tmp_path / "b.png")
    assert_array_equal(zarr.open_group(rewrite(path, "b.zarr"))["0"][:], np.moveaxis(picture, -1, 0))


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"shape": [1, 10**6, 10**6]}, "over the limit"),
        ({"shape": [10**9, 6, 9]}, "over the limit"),
        ({"shape": [1000, 50000, 50000]}, "header declares"),
        ({"chunks": [10**4, 10**4, 10**4]}, "over the limit"),
        ({"filters": [{"id": "pickle"}]}, "codec pickle"),
    ],
)
def test_a_header_that_cannot_be_trusted_is_refused_on_opening(tmp_path, fields, message):
    write_ome_zarr(path := tmp_path / "a.zarr", noise(1, 6, 9), "zyx", version="0.4", levels=1)
    edit(path / "s0" / ".zarray", lambda content: content.update(fields))
    with pytest.raises(SnisError, match=message):
        open_image(path)


@pytest.mark.parametrize("way", ["relative", "absolute", "linked array", "linked chunk"])
def test_a_path_that_leads_outside_the_folder_is_refused(tmp_path, way):
    for name in ("a.zarr", "other"):
        write_ome_zarr(tmp_path / name, noise(6, 9), "yx", version="0.4", levels=1)
    path = tmp_path / "a.zarr"
    if way.startswith("linked"):
        inner = "s0" if way == "linked array" else "s0/0/0"
        (path / inner).rename(tmp_path / "moved")
        (path / inner).symlink_to(tmp_path / "other" / inner)
    else:
        target = "../other/s0" if way == "relative" else str(tmp_path / "other" / "s0")
        edit(path / ".zattrs", lambda content: content["multiscales"][0]["datasets"][0].update(path=target))
    with pytest.raises(SnisError, match="leads outside"):
        open_image(path)


def test_a_cut_chunk_and_a_bare_array_are_named(tmp_path):
    write_ome_zarr(path := tmp_path / "a.zarr", noise(6, 9), "yx")
    (path / "s0/c/0/0").write_bytes(b"cut")
    with pytest.raises(SnisError, match="damaged"):
        planes_of(path)
    with pytest.raises(SnisError, match="not an OME-Zarr image"):
        open_image(path / "s1")


def test_without_zarr_the_extra_is_named(tmp_path, monkeypatch):
    write_ome_zarr(path := tmp_path / "a.zarr", noise(6, 9), "yx")
    for module in [name for name in sys.modules if name.startswith("snis_cli.imagefile.formats.zarr")]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(SnisError, match=r"a\.zarr.*pip install 'snis-cli\[zarr\]'"):
        open_image(path)
