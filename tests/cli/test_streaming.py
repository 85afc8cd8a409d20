"""An image of several blocks gives the pixels that it would in memory, however it is read and written."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from cli.harness import QUICK, clean, noisy, read, refusal, snis, write
from imagefile.support import write_ome_zarr
from numpy.testing import assert_allclose, assert_array_equal

from snis_cli import Noise, RestoreSettings, open_index, restore
from snis_cli.batch.preview import preview
from snis_cli.batch.restore import extras
from snis_cli.batch.runners.run import Workers, run_worklist
from snis_cli.batch.task import Task
from snis_cli.batch.worklist import Worklist
from snis_cli.imagefile import uncompressed
from snis_cli.restoration import blocks
from snis_cli.restoration.stacks import slabs

SHAPE = (70, 90)
FORMATS = {
    "tif": (
        lambda path, data: tifffile.imwrite(path, data, tile=(16, 16), compression="zlib"),
        tifffile.imread,
    ),
    "npy": (np.save, np.load),
    "fits": (fits.writeto, fits.getdata),
    "mrc": (mrcfile.write, mrcfile.read),
    "zarr": (
        lambda path, data: write_ome_zarr(path, data, "yx"),
        lambda path: zarr.open_group(path)["s0"][:],
    ),
}


@pytest.fixture(autouse=True)
def tiny_images_are_large(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 48)
    monkeypatch.setattr(uncompressed, "HELD_BYTES", 0)


def in_memory(image, mask=None, axes=None, **settings):
    settings = RestoreSettings(effort="fast", **settings)
    return restore(
        image,
        open_index("index.h5"),
        Noise(sigma=20, peak=255),
        settings=settings,
        jobs=1,
        mask=mask,
        axes=axes,
    )


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("suffix", FORMATS)
def test_streamed_pixels_are_those_of_the_library(suffix, jobs):
    save, load = FORMATS[suffix]
    save(f"a.{suffix}", image := noisy(shape=SHAPE).astype(np.float32))
    snis(f"restore a.{suffix} -o b.{suffix} --uncertainty sd.{suffix} --jobs {jobs} {QUICK}")
    expected = in_memory(image)
    assert_array_equal(load(f"b.{suffix}"), expected.image)
    deviation = zarr.open_group("sd.zarr")["0"][:] if suffix == "zarr" else load(f"sd.{suffix}")
    assert_array_equal(deviation, expected.uncertainty)


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_an_upscaled_image_and_its_extras_have_the_new_size(suffix):
    save, load = FORMATS[suffix]
    save(f"a.{suffix}", image := noisy(shape=(14, 24)).astype(np.float32))
    snis(
        f"restore a.{suffix} -o b.{suffix} --upscale 2 --uncertainty sd.tif --preview p.png --jobs 1 {QUICK}"
    )
    expected = in_memory(image, upscale=2)
    assert_array_equal(load(f"b.{suffix}"), expected.image)
    assert_array_equal(read("sd.tif"), expected.uncertainty)
    assert_array_equal(read("p.png"), preview(image.repeat(2, 0).repeat(2, 1), None, expected))


def test_the_preview_is_of_the_centre_with_its_mask(monkeypatch):
    monkeypatch.setattr(extras, "_LARGEST_PANEL", 40)
    image, mask = write("a.png", noisy(shape=SHAPE)), write("m.png", np.uint8(noisy(1, SHAPE) % 9 == 0))
    snis(f"restore a.png -o b.png --mask m.png --preview p.png {QUICK}")
    whole, centre = in_memory(image, mask=mask), tuple(slice((n - 40) // 2, (n + 40) // 2) for n in SHAPE)
    shown = replace(whole, image=whole.image[centre], uncertainty=whole.uncertainty[centre])
    assert_array_equal(read("p.png"), preview(image[centre], mask[centre] != 0, shown))


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_planes_of_a_stack_come_back_in_order(jobs):
    planes = write("a.tif", np.float32([noisy(seed) for seed in range(5)]))
    snis(f"restore a.tif -o b.tif --uncertainty sd.tif --planes apart --jobs {jobs} {QUICK}")
    expected = [in_memory(plane) for plane in planes]
    assert_array_equal(read("b.tif"), [each.image for each in expected])
    assert_array_equal(read("sd.tif"), [each.uncertainty for each in expected])


@pytest.mark.parametrize(("output", "jobs"), [("b.tif", 1), ("b.zarr", 2)])
def test_a_hyperstack_is_restored_along_time_as_in_the_library(monkeypatch, output, jobs):
    monkeypatch.setattr(slabs, "DEPTH", 3)
    monkeypatch.setattr(slabs, "MARGIN", 1)
    scenes = np.float32([clean(seed, (20, 56)) for seed in (1, 2)])
    movie = scenes + np.random.default_rng(0).normal(0, 20, (6, *scenes.shape)).astype(np.float32)
    tifffile.imwrite("a.tif", movie, imagej=True, metadata={"axes": "TCYX"})
    snis(f"restore a.tif -o {output} --jobs {jobs} {QUICK}")
    result = read(output) if output == "b.tif" else zarr.open_group(output)["0"][:]
    assert_array_equal(result, in_memory(movie, axes="TCYX").image)
    assert not np.array_equal(result[0, 0], in_memory(movie[0, 0]).image), "its neighbours had no say"


def test_a_header_gives_the_default_of_mosaic():
    frame = noisy().astype(np.float32) * np.tile(np.float32([[1, 0.6], [0.6, 0.3]]), (16, 20))
    fits.writeto("a.fits", frame, fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1}))
    snis(f"restore a.fits -o uncompressed.fits {QUICK}")
    snis(f"restore a.fits -o grey.fits --mosaic none {QUICK}")
    assert_array_equal(fits.getdata("uncompressed.fits"), in_memory(frame, mosaic="GRBG").image)
    assert_array_equal(fits.getdata("grey.fits"), in_memory(frame).image)
    assert not np.array_equal(fits.getdata("uncompressed.fits"), fits.getdata("grey.fits"))


@pytest.mark.parametrize("flags", ["", "--rescale --dtype uint16"])
def test_no_data_is_kept_and_no_other_pixel_becomes_it(flags):
    image = noisy(shape=SHAPE).clip(0, 254)
    image[:20, 30:] = 255
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, "255")])
    snis(f"restore a.tif -o b.tif {QUICK} {flags}")
    assert_array_equal(read("b.tif") == 255, image == 255)
    assert "no-data value 255" in refusal(f"restore a.tif -o c.tif --dtype int8 {QUICK}", status=1)


def test_a_psf_is_matched_by_stem_protected_and_named_when_bad():
    for name, psf in {"a": np.eye(3), "b": np.zeros((3, 3))}.items():
        write(f"in/{name}.tif", noisy())
        write(f"in/psfs/{name}.tif", np.float32(psf))
    write("in/c.tif", noisy())
    records = snis(f"restore in -o out --psf in/psfs --json {QUICK}", status=1).records
    a, b, c = sorted(records, key=lambda record: record["input"])
    assert (a["status"], a["psf"]) == ("done", "in/psfs/a.tif")
    assert "in/psfs/b.tif holds no light" in b["error"] and "no psf named" in c["error"]
    assert "would replace" in refusal(f"restore in/a.tif -o in/psfs/a.tif --psf in/psfs/a.tif {QUICK}")


def test_an_ome_zarr_that_fails_before_its_first_block_leaves_nothing():
    write("a.png", noisy(shape=SHAPE))
    write("m.png", noisy())
    assert "its mask" in refusal(f"restore a.png -o out/b.zarr --mask m.png {QUICK}", status=1)
    assert not any(Path("out").iterdir())


def test_progress_rises_within_one_image():
    from snis_cli.batch.restore.job import RestoreJob
    from snis_cli.batch.shared_index import SharedIndex

    write("a.png", noisy(shape=SHAPE))
    job = RestoreJob(SharedIndex.opened(Path("index.h5")), Noise(sigma=20), RestoreSettings(effort="fast"))
    shares = []
    list(
        run_worklist(
            Worklist((Task(Path("a.png"), Path("b.png")),), 0),
            job,
            Workers(1),
            lambda _, share: shares.append(share),
        )
    )
    assert shares == sorted(shares) and max(np.diff([0, *shares])) < 0.3
    assert_allclose(shares[-1], 1, atol=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_no_kill_leaves_an_unfinished_ome_zarr_that_opens():
    write_ome_zarr("a.zarr", np.tile(noisy(shape=(16, 40)), (2, 1, 20)), "cyx")
    script = f"""
import itertools, os, pathlib, shutil, signal, sys, zarr
from snis_cli.cli import main

def pixels(folder):
    group = zarr.open_group(folder, mode="r")
    return [group[level["path"]][:].tolist() for level in group.attrs["ome"]["multiscales"][0]["datasets"]]

def killed_at(step):
    if not (child := os.fork()):
        steps = itertools.count()
        changes = ("os.rename", "os.link", "os.mkdir", "os.rmdir")
        due = lambda event: event in changes and next(steps) == step
        sys.addaudithook(lambda event, _: due(event) and os.kill(os.getpid(), signal.SIGKILL))
        os._exit(main(words))
    return os.waitpid(child, 0)[1] == signal.SIGKILL

words = "restore a.zarr -o out/b.zarr --quiet --jobs 1 {QUICK}".split()
main(words)
whole = pixels("out/b.zarr")
for kills in itertools.count():
    for hidden in pathlib.Path("out").glob(".*"):
        shutil.rmtree(hidden) if hidden.is_dir() else hidden.unlink()
    if not killed_at(kills):
        break
    for folder in pathlib.Path("out").iterdir():
        assert not (folder / "zarr.json").exists() or pixels(folder) == whole
print(kills, pixels("out/b.zarr") == whole, os.listdir("out"))
"""
    kills, rest = subprocess.check_output([sys.executable, "-c", script], text=True).split(maxsplit=1)
    assert int(kills) >= 20 and rest.strip() == "True ['b.zarr']"
