import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cli.harness import refusal, snis, write
from skimage.metrics import peak_signal_noise_ratio, structural_similarity


def pair(shape, dtype=np.float32, low=0, high=200):
    rng = np.random.default_rng(0)
    truth = rng.uniform(low, high, shape)
    return (truth + rng.normal(0, (high - low) / 10, shape)).astype(dtype), truth.astype(dtype)


def expected(image, truth, data_range):
    channels = 2 if image.ndim == 3 else None
    image, truth = image.astype(float), truth.astype(float)
    similarity = structural_similarity(truth, image, data_range=data_range, channel_axis=channels)
    return pytest.approx([peak_signal_noise_ratio(truth, image, data_range=data_range), similarity])


def scored(flags=""):
    record = snis(f"score a.tif --reference b.tif --json {flags}").records[0]
    return [record["psnr"], record["ssim"]], record


def tagged(path, pixels, nodata):
    photometric = "rgb" if pixels.ndim == 3 else "minisblack"
    tifffile.imwrite(path, pixels, photometric=photometric, extratags=[(42113, "s", 0, str(nodata), True)])


@pytest.mark.parametrize("shape", [(30, 40), (30, 40, 3), (259, 1027)])
@pytest.mark.parametrize("nodata", [-9999, np.nan, -3.4028234663852886e38])
def test_no_data_scores_as_if_it_were_cropped_off(shape, nodata):
    image, truth = pair(shape)
    for path, pixels in (("a.tif", image), ("b.tif", truth)):
        pixels[:, :4] = nodata
        tagged(path, pixels, nodata)
    found, record = scored()
    assert found == expected(image[:, 4:], truth[:, 4:], 255)
    assert (record["data_range"], record["left_out"], record["warnings"]) == (255, 4 * shape[0], [])


def test_no_data_may_be_given_or_transparent_or_nan_in_the_reference():
    image, truth = pair((30, 40, 3), np.uint8, 60)
    cropped = expected(image[5:], truth[5:], 255)
    image[:5] = truth[:5] = 0
    write("a.tif", image), write("b.tif", truth)
    assert scored("--nodata 0")[0] == cropped != scored()[0]
    tifffile.imwrite("b.tif", np.dstack([truth, truth[..., 0] // 60]), extrasamples=["unassalpha"])
    assert scored()[0] == cropped
    write("b.tif", np.where(truth, truth, np.nan))
    assert scored()[0] == cropped


def test_pixels_that_only_the_image_lacks_draw_a_warning():
    image, truth = pair((30, 40))
    image[::5, ::5] = -1
    tagged("a.tif", image, -1), write("b.tif", truth)
    (psnr, ssim), record = scored()
    assert psnr == pytest.approx(
        peak_signal_noise_ratio(truth[image != -1], image[image != -1], data_range=255)
    )
    assert ssim is None and "48 pixels" in record["warnings"][0] and "no SSIM" in record["warnings"][1]
    assert "48 pixels left out" in snis("score a.tif --reference b.tif").out
    tagged("a.tif", np.full_like(image, -1), -1)
    assert "no pixel has data" in refusal("score a.tif --reference b.tif", status=1)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("f4", -1, 1), ("f8", 0, 3.7), ("f4", 0, 1e-6), ("i2", -1000, 3000), ("i1", -50, 50)],
)
def test_the_data_range_is_reported_and_can_be_given(dtype, low, high):
    image, truth = pair((30, 40), dtype, low, high)
    write("a.tif", image), write("b.tif", truth)
    found, record = scored()
    assert found == expected(image, truth, record["data_range"])
    printed = snis("score a.tif --reference b.tif").out.partition("(data range ")[2].partition(")")[0]
    assert scored(f"--data-range {printed}")[0] == found
    assert scored(f"--data-range {high - low}")[0] == expected(image, truth, high - low)


def test_ranges_that_differ_in_a_batch_are_named():
    for name, high in (("a", 1), ("b", 200)):
        image, truth = pair((9, 9), high=high)
        write(f"in/{name}.tif", image), write(f"truth/{name}.tif", truth)
    ran = snis("score in --reference truth --json")
    assert [record["data_range"] for record in ran.records] == [
        1,
        255,
        None,
    ] and "--data-range 255" in ran.err


def test_a_picture_that_is_not_read_is_named_and_counts_in_no_mean():
    image, truth = pair((9, 9))
    write("in/a.tif", image), write("truth/a.tif", truth)
    Path("in/b.exr").write_bytes(b"v/1\x01" + bytes(64))
    ran = snis("score in --reference truth --json")
    assert [record["status"] for record in ran.records] == ["skipped", "done", "mean"] and "b.exr" in ran.err


@pytest.mark.parametrize("value", ["0", "-1", "nan", "inf"])
def test_a_range_that_is_no_size_is_refused(value):
    assert "--data-range" in refusal(f"score a.tif --reference b.tif --data-range {value}")


def test_a_large_plane_is_never_held_whole(monkeypatch):
    monkeypatch.setattr("snis_cli.batch.jobs.score._BLOCK", (64, 256))
    monkeypatch.setattr("snis_cli.batch.jobs.nodata.SAMPLED_VALUES", 1000)
    plane = write("a.tif", np.random.default_rng(0).random((1500, 1500)))
    tracemalloc.start()
    snis("score a.tif --reference a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plane.nbytes / 2
