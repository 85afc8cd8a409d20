import os
from pathlib import Path

import pytest

from snis_cli.batch.worklist import Destination, Request, list_work
from snis_cli.errors import SettingsError


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def tasks(inputs, output, suffix=None, **more):
    request = Request([Path(name) for name in inputs.split()], Destination("output", output, suffix), **more)
    return list_work(request).tasks


def mapping(*args, **more):
    return {str(task.source): str(task.output) for task in tasks(*args, **more)}


@pytest.mark.parametrize(
    ("output", "expected"),
    [("b.tif", "b.tif"), ("out", "out/a.png"), ("v1.0/", "v1.0/a.png"), ("there.d", "there.d/a.png")],
)
def test_one_input_goes_to_a_file_or_into_a_folder(output, expected):
    touch("in/a.png", "there.d/x")
    assert mapping("in/a.png", output) == {"in/a.png": expected}


def test_files_named_by_uids_keep_their_last_number_in_another_format():
    touch("1.2.840.7", "1.2.840.8")
    expected = {"1.2.840.7": "out/1.2.840.7.tif", "1.2.840.8": "out/1.2.840.8.tif"}
    assert mapping("1.2.840.7 1.2.840.8", "out", ".tif") == expected


def test_results_named_by_uids_find_their_partners():
    touch("in/1.2.7.tif", "in/1.2.8.tif", "masks/1.2.7", "masks/1.2.8")
    for name in ("masks/1.2.7", "masks/1.2.8"):
        Path(name).write_bytes(bytes(128) + b"DICM")
    assert [str(task.mask) for task in tasks("in", "out", mask=Path("masks"))] == [
        "masks/1.2.7",
        "masks/1.2.8",
    ]


def test_folders_are_mirrored_and_a_file_named_twice_is_done_once():
    touch("in/a.png", "in/deep/a.png", "in/.cache/b.png", "other/c.tif")
    expected = {"in/a.png": "out/a.png", "in/deep/a.png": "out/deep/a.png", "other/c.tif": "out/c.tif"}
    assert mapping("in in/a.png other/c.tif", "out") == expected


@pytest.mark.parametrize(
    ("inputs", "suffix"), [("x y", None), ("x/a.png y/a.png", None), ("x/a.png z/a.jpg", ".tif")]
)
def test_two_inputs_with_one_output_are_refused_by_every_shard(inputs, suffix):
    touch("x/a.png", "y/a.png", "z/a.jpg")
    with pytest.raises(SettingsError, match=r"x/a.png and [yz]/a.* would both become out/a"):
        tasks(inputs, "out", suffix, shard=(3, 3))


@pytest.mark.parametrize("output", ["in", "link", "in/new/..", "hard", "soft"])
@pytest.mark.parametrize("inputs", ["in", "in/a.png"])
def test_an_output_that_is_an_input_is_refused(inputs, output):
    touch("in/a.png", "hard/x", "soft/x")
    os.symlink("in", "link")
    os.link("in/a.png", "hard/a.png")
    os.symlink("../in/a.png", "soft/a.png")
    with pytest.raises(SettingsError, match="input"):
        tasks(inputs, output, existing="overwrite")


def test_results_and_masks_inside_the_input_folder_are_not_inputs():
    touch("in/a.png", "in/out/a.png", "in/seen/a.png", "in/masks/a.png")
    extras = [Destination("preview", "in/seen", ".png")]
    found = mapping("in", "in/out", extras=extras, mask=Path("in/masks"), existing="overwrite")
    assert found == {"in/a.png": "in/out/a.png"}


def test_links_are_followed_but_not_in_circles_and_pipes_are_left_alone():
    touch("in/a.png", "far/b.png")
    os.symlink("../far", "in/near")
    os.symlink("../in", "far/back")
    os.symlink("nowhere", "in/broken.png")
    os.mkfifo("in/pipe.png")
    problems = {str(task.source): bool(task.problem) for task in tasks("in", "out")}
    assert problems == {"in/a.png": False, "in/broken.png": True, "in/near/b.png": False}


def test_shards_split_the_files_whatever_their_order_and_whatever_is_done():
    touch(*(f"{number}.png" for number in range(5)), "out/0.png")
    assert list(mapping("4.png 3.png 2.png 1.png 0.png", "out", shard=(2, 2))) == ["1.png", "3.png"]
    assert list(mapping(".", "out", shard=(1, 2), existing="skip")) == ["0.png", "2.png", "4.png"]


def test_inputs_that_share_a_stem_keep_their_own_extras_and_masks():
    touch("in/a.png", "in/a.tif", "in/b.tif")
    written = [task.extras["m"] for task in tasks("in", "out", extras=[Destination("m", "masks", ".png")])]
    assert [path.name for path in written] == ["a.png.png", "a.tif.png", "b.png"]
    touch(*written)
    assert [task.mask for task in tasks("in", "out", mask=Path("masks"))] == written


def test_a_mask_is_never_guessed():
    touch("in/a.png", "in/deep/a.png", "in/deep/b.png", "in/c.png")
    touch("masks/a.png", "masks/b.png", "masks/c.bmp", "masks/c.tif")
    found = {
        str(task.source): task.problem or str(task.mask) for task in tasks("in", "o", mask=Path("masks"))
    }
    assert (found["in/a.png"], found["in/deep/b.png"]) == ("masks/a.png", "masks/b.png")
    assert "no mask" in found["in/deep/a.png"] and "both" in found["in/c.png"]


def test_an_ome_zarr_is_one_image_in_and_out():
    touch("in/a.ome.zarr/zarr.json", "in/a.ome.zarr/thumbnail.png", "in/b/.zgroup", "b.zarr/zarr.json")
    assert mapping("in", "out") == {"in/a.ome.zarr": "out/a.ome.zarr", "in/b": "out/b"}
    assert mapping("in/a.ome.zarr/", "b.zarr/") == {"in/a.ome.zarr": "b.zarr"}
    assert tasks("in/b", "b.zarr", existing="skip")[0].keep == {Path("b.zarr")}
    with pytest.raises(SettingsError, match="need a folder"):
        tasks("in", "b.zarr")


@pytest.mark.parametrize(("source", "output"), [("a.zarr", "a.zarr/0/b.tif"), ("a.zarr/b.png", "a.zarr")])
def test_an_ome_zarr_is_neither_written_into_nor_replaced_with_an_input_in_it(source, output):
    touch("a.zarr/zarr.json", "a.zarr/b.png")
    with pytest.raises(SettingsError, match="lies inside"):
        tasks(source, output, existing="overwrite")
