from pathlib import Path

import numpy as np
import pytest
from cli.harness import clean, contents, noisy, read, refusal, rms, snis, write
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from snis_cli.index.store import open_index

GREY = np.full((64, 64), 128, np.uint8)
SMALL_INDEX = "--patch-size 4 --clusters 3 --max-patches 500"


def test_index_takes_its_settings_and_info_reports_them():
    write("clean/stack.tif", np.stack([clean(1), clean(2)]))
    (built,) = snis(
        f"index clean -o new/a.h5 {SMALL_INDEX} --patch-size 5 --clustering kmeans --json"
    ).records
    (facts,) = snis("info new/a.h5 --verify --picture atlas.png --json").records
    assert built["files"] == 1 and built["index"]["scales"] == facts["scales"]
    assert [scale["patch_size"] for scale in facts["scales"]] == [4, 5]
    assert all(scale["clusters"] <= 3 and scale["patches"] <= 500 for scale in facts["scales"])
    assert facts["verified"] and read("atlas.png").std() > 20
    assert "clustering: kmeans" in snis("info new/a.h5").out


def test_index_carries_on_past_a_bad_file_but_needs_one_good_one():
    Path("clean").mkdir()
    Path("clean/empty.png").touch()
    snis(f"index clean -o new.h5 {SMALL_INDEX}", status=1)
    assert not Path("new.h5").exists()
    write("clean/good.png", clean())
    assert "clean/empty.png" in snis(f"index clean -o new.h5 {SMALL_INDEX}", status=1).err
    assert open_index(Path("new.h5")).images == 1


def test_degrade_adds_the_stated_noise():
    write("in.png", GREY)
    snis("degrade in.png -o gaussian.png --sigma 10")
    assert rms(read("gaussian.png"), GREY) == pytest.approx(10, rel=0.05)
    snis("degrade in.png -o counts.png --noise poisson --peak 10")
    assert read("counts.png").mean() == pytest.approx(5.02, rel=0.03)
    assert read("counts.png").var() == pytest.approx(5.02, rel=0.1)


def test_degrade_depends_on_the_seed_and_the_file_alone():
    write("in/a.tif", np.stack([GREY, GREY]))
    write("in/b.tif", np.stack([GREY, GREY]))
    snis("degrade in -o both --sigma 10")
    snis("degrade in/b.tif -o alone.tif --sigma 10")
    snis("degrade in/b.tif -o seeded.tif --sigma 10 --seed 1")
    assert np.array_equal(read("alone.tif"), read("both/b.tif"))
    planes = np.concatenate([read("both/a.tif"), read("both/b.tif"), read("seeded.tif")])
    np.testing.assert_allclose(np.corrcoef(planes.reshape(6, -1)), np.eye(6), atol=0.08)


def test_degrade_writes_the_mask_of_what_it_removed():
    write("in/a.tif", GREY)
    snis("degrade in -o out --keep 0.2 --mask-out masks")
    missing = read("masks/a.png") > 0
    assert missing.mean() == pytest.approx(0.8, abs=0.03)
    assert np.array_equal(read("out/a.tif"), np.where(missing, 0, GREY))


def test_degrade_warns_when_the_file_cannot_hold_the_noise():
    write("in.png", GREY)
    assert "--dtype" in snis("degrade in.png -o out.png --noise poisson --peak 1000").err
    assert "JPEG" in snis("degrade in.png -o out.jpg --sigma 5").err


@pytest.mark.parametrize(
    ("convert", "white"),
    [
        (lambda pixels: pixels, 255),
        (lambda pixels: pixels * np.uint16(257), 65535),
        (lambda pixels: pixels / 255, 1),
        (lambda pixels: np.dstack([pixels, pixels[::-1], 255 - pixels]), 255),
    ],
    ids=["uint8", "uint16", "float", "colour"],
)
def test_score_agrees_with_scikit_image(convert, white):
    expected = []
    for name, shape in {"a": (32, 40), "tall": (530, 12)}.items():
        truth = write(f"truth/{name}.tif", convert(clean(shape=shape)))
        image = write(f"in/{name}.tif", convert(noisy(shape=shape)))
        channels = 2 if image.ndim == 3 else None
        similarity = structural_similarity(truth, image, data_range=white, channel_axis=channels)
        expected.append([peak_signal_noise_ratio(truth, image, data_range=white), similarity])
    found = [[record["psnr"], record["ssim"]] for record in snis("score in --reference truth --json").records]
    np.testing.assert_allclose(found, [*expected, np.mean(expected, axis=0)], rtol=1e-7)


def test_score_takes_a_peak_for_counts_and_suggests_it():
    write("truth.png", clean())
    write("counts.tif", noisy() / 25.5)
    assert "--peak" in snis("score counts.tif --reference truth.png").err
    ran = snis("score counts.tif --reference truth.png --peak 10")
    assert f"{peak_signal_noise_ratio(clean(), noisy()):.2f} dB" in ran.out and not ran.err


@pytest.mark.parametrize("shape", [(32, 40), (1, 9), (1, 1)])
def test_score_of_an_identical_image(shape):
    write("a.png", noisy(shape=shape))
    record = snis("score a.png --reference a.png --json").records[0]
    assert (record["status"], record["psnr"], record["ssim"]) == ("done", None, pytest.approx(1))
    assert "inf dB" in snis("score a.png --reference a.png").out


def test_score_refuses_what_it_cannot_compare():
    write("truth.png", clean())
    write("small.png", clean(shape=(8, 9)))
    write("nan.tif", clean() * np.nan)
    line = refusal("score small.png --reference truth.png", status=1)
    assert "9 x 8" in line and "40 x 32" in line
    assert "NaN" in refusal("score nan.tif --reference truth.png", status=1)


def test_the_demo_reports_the_gain_that_its_files_show():
    (demo,) = snis("demo -o shown --json").records
    truth = read("shown/clean.png")
    assert demo["psnr_before"] == pytest.approx(peak_signal_noise_ratio(truth, read("shown/noisy.png")))
    assert demo["psnr_after"] == pytest.approx(peak_signal_noise_ratio(truth, read("shown/restored.png")))
    assert demo["psnr_after"] > demo["psnr_before"] + 7
    assert demo["psnr_deblurred"] == pytest.approx(
        peak_signal_noise_ratio(truth, read("shown/deblurred.png"))
    )
    assert demo["psnr_deblurred"] > demo["psnr_blurred"] + 7
    assert read(demo["picture"]).shape[1] > 5 * truth.shape[1]
    assert contents("shown")["clean.png"] not in contents("shown/examples").values()


def test_the_built_in_print_is_described_by_its_name():
    assert snis("info builtin:print --json").records[0]["path"].endswith("print.h5")
