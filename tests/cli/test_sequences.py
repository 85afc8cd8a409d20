"""`--sequence`: a folder of frames gives the pixels of the same stack in one file."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cli.harness import QUICK, clean, contents, noisy, read, snis, write
from hypothesis import given
from hypothesis import strategies as st

from snis_cli.batch.sources import in_natural_order

COUNT = 23  # Two excerpts.
RUN = f"restore in --sequence --json --jobs 1 {QUICK} -o"


def frames(count=COUNT, folder="in"):
    stack = clean(shape=(20, 24)) + np.random.default_rng(0).normal(0, 20, (count, 20, 24))
    return np.array([write(f"{folder}/f{at}.tif", plane) for at, plane in enumerate(stack.astype("f4"))])


def statuses(ran):
    return {Path(line["input"]).stem: line["status"] for line in ran.records}


@given(st.lists(st.integers(0, 10**6), unique=True))
def test_numbers_sort_by_value(numbers):
    names = [f"t{number}_c1.tif" for number in numbers]
    assert sorted(names, key=in_natural_order) == [f"t{number}_c1.tif" for number in sorted(numbers)]


def test_frames_equal_the_stack_whatever_the_jobs_shards_and_resuming():
    tifffile.imwrite("stack.tif", frames(), metadata={"axes": "TYX"})
    blind = "--index index.h5 --effort fast --json"
    snis(f"restore stack.tif -o one.tif --uncertainty sd.tif {blind}")
    run = f"restore in --sequence {blind} -o"
    assert len(snis(f"{run} out --jobs 2 --uncertainty sd").records) == COUNT
    for folder, whole in (("out", "one.tif"), ("sd", "sd.tif")):
        np.testing.assert_array_equal([read(f"{folder}/f{at}.tif") for at in range(COUNT)], read(whole))
    shards = [statuses(snis(f"{run} parts --shard {at}/2")) for at in (1, 2)]
    assert all(shards) and sum(map(len, shards)) == COUNT
    os.remove("parts/f12.tif")
    resumed = statuses(snis(f"{run} parts --skip-existing"))
    assert resumed == {f"f{at}": "done" if at == 12 else "skipped" for at in range(COUNT)}
    assert contents("parts") == contents("out")


@pytest.mark.parametrize("odd", [np.zeros((9, 9), "f4"), np.zeros((20, 24), "u2")])
def test_an_odd_frame_is_one_line_and_other_folders_go_on(odd):
    frames(3, "in/a"), frames(2, "in/b"), write("in/a/f1.tif", odd)
    ran = snis(f"{RUN} out --quiet", status=1)
    (line,) = ran.err.splitlines()
    assert "f1.tif" in line and "24 x 20 float32" in line and str(odd.dtype) in line
    assert sorted(each["status"] for each in ran.records) == ["done"] * 2 + ["failed"] * 3
    assert list(contents("out")) == ["b/f0.tif", "b/f1.tif"]


@pytest.mark.parametrize("kept", [20, 400])
def test_a_frame_that_is_cut_short_fails_alone(kept):
    for at in range(6):
        write(f"in/f{at}.png", noisy())
    Path("in/f3.png").write_bytes(Path("in/f3.png").read_bytes()[:kept])
    ran = snis(f"{RUN} out", status=1)
    assert statuses(ran) == {f"f{at}": "failed" if at == 3 else "done" for at in range(6)}
    assert len(contents("out")) == 5


def test_each_frame_has_its_own_mask_and_any_format():
    stack = frames(3)
    for at in range(3):
        hole = np.zeros((20, 24), np.uint8)
        hole[5, 4 * at] = 255
        write(f"masks/f{at}.png", hole), write(f"in/f{at}.tif", np.where(hole, 1e4, stack[at]).astype("f4"))
    snis(f"{RUN} out --mask masks --format npy --preview seen")
    assert max(np.load(f"out/f{at}.npy").max() for at in range(3)) < 400
    assert len(contents("seen")) == 3


def test_a_flag_without_effect_says_so_once():
    frames(3)
    ran = snis(f"restore in -o out --planes together --json {QUICK}")
    assert all("add --sequence" in line["warnings"][0] for line in ran.records)
    assert ran.err.count("had no effect") == 1
    assert "--sequence had no effect" in snis(f"restore in/f0.tif -o one.tif --sequence {QUICK}").err
    assert "--sequence had no effect" in snis(f"{RUN} apart --planes apart").err
    assert "no effect" not in snis(f"{RUN} joined --planes together").err
