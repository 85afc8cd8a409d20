import shlex
from pathlib import Path

import numpy as np
import pytest
from cli.harness import QUICK, clean, contents, noisy, read, refusal, rms, snis, write

from snis_cli.damage.noise import Noise
from snis_cli.index.store import open_index
from snis_cli.restoration.api import restore
from snis_cli.restoration.settings import RestoreSettings

COUNTS = "--index index.h5 --noise poisson --peak 10 --effort fast"
HOLES = "--index index.h5 --noise none --peak 255 --effort fast"


def library_result(pixels, **settings):
    noise = Noise(sigma=20, peak=255)
    return restore(pixels, open_index(Path("index.h5")), noise, settings=RestoreSettings(**settings))


def write_counts(path):
    return write(path, np.random.default_rng(0).poisson(clean() / 25.5).astype(np.uint8))


def test_the_result_is_closer_to_the_truth_and_of_the_same_type():
    write("in.png", noisy())
    snis(f"restore in.png -o new/out.png {QUICK}")
    assert read("new/out.png").dtype == np.uint8
    assert rms(read("new/out.png"), clean()) < 0.85 * rms(noisy(), clean())


@pytest.mark.parametrize(
    "settings",
    [
        {"effort": "fast", "stride": 3},
        {"method": "paper", "probes": 30, "samples": 20, "iterations": 2, "seed": 5},
        {"method": "uniform", "samples": 50, "estimate": "center"},
    ],
)
def test_flags_reach_the_library(settings):
    write("in.png", noisy())
    flags = " ".join(f"--{name} {value}" for name, value in settings.items())
    snis(f"restore in.png -o out.tif --index index.h5 --sigma 20 --peak 255 --dtype float32 {flags}")
    np.testing.assert_allclose(read("out.tif"), library_result(noisy(), **settings).image, atol=1e-2)


def test_the_printed_noise_pastes_back():
    write("in.tif", noisy(shape=(48, 48)).astype(np.float32))
    first = snis("restore in.tif -o first.tif --index index.h5 --effort fast")
    name, flags = first.out.strip().split(": ")
    assert name == "in.tif" and "--peak" in flags
    again = snis("restore in.tif -o again.tif --index index.h5 --effort fast", *shlex.split(flags))
    assert again.out == first.out
    assert rms(read("again.tif"), read("first.tif")) < 0.5


def test_each_plane_of_a_stack_gets_its_own_result_and_uncertainty():
    planes = write("in.tif", np.stack([noisy(seed) for seed in (1, 2, 3)]).astype(np.float32))
    (record,) = snis(f"restore in.tif -o out.tif --uncertainty sd.tif --json {QUICK}").records
    assert [noise["sigma"] for noise in record["noise_by_plane"]] == [20, 20, 20]
    for plane, result, deviation in zip(planes, read("out.tif"), read("sd.tif"), strict=True):
        expected = library_result(plane, effort="fast")
        np.testing.assert_allclose(result, expected.image, atol=1e-3)
        np.testing.assert_allclose(deviation, expected.uncertainty, atol=1e-3)


def test_the_preview_holds_four_panels():
    write("in/a.png", noisy(shape=(32, 80)))
    snis(f"restore in -o out --preview seen --uncertainty sd {QUICK}")
    before, after, removed, deviation = (read("seen/a.png")[18:50, 4 + 84 * n :][:, :80] for n in range(4))
    assert rms(before, read("in/a.png")) < 1 and rms(after, read("out/a.png")) < 1
    assert np.corrcoef(removed.ravel(), (before - after.astype(float)).ravel())[0, 1] > 0.9
    assert np.corrcoef(deviation.ravel(), read("sd/a.tif").ravel())[0, 1] > 0.9


def test_extras_do_not_change_the_result():
    write("in.png", np.dstack([noisy(1), noisy(2), noisy(3)]))
    snis(f"restore in.png -o plain.png {QUICK}")
    snis(f"restore in.png -o out.png --preview seen.png --uncertainty sd.tif {QUICK}")
    assert np.array_equal(read("plain.png"), read("out.png"))
    assert read("sd.tif").shape == (32, 40, 3) and read("seen.png").shape[2] == 3


def test_rounded_counts_draw_a_warning_that_either_remedy_ends():
    write_counts("in.png")
    warning = snis(f"restore in.png -o out.png {COUNTS}").err
    assert "--rescale" in warning and "--dtype" in warning
    assert "rounding" not in snis(f"restore in.png -o out.png --rescale {COUNTS}").err
    assert "rounding" not in snis(f"restore in.png -o out.tif --dtype float32 {COUNTS}").err


@pytest.mark.parametrize(("dtype", "white"), [("uint8", 255), ("uint16", 65535), ("float32", 1)])
def test_rescale_maps_the_peak_to_white(dtype, white):
    write_counts("in.png")
    snis(f"restore in.png -o counts.tif --dtype float32 --uncertainty counts_sd.tif {COUNTS} --black 0")
    snis(f"restore in.png -o out.tif --dtype {dtype} --rescale --uncertainty sd.tif {COUNTS} --black 0")
    assert read("out.tif").dtype == dtype
    expected = (read("counts.tif") / 10).clip(0, 1)
    np.testing.assert_allclose((read("out.tif") / white).clip(0, 1), expected, atol=0.003)
    np.testing.assert_allclose(read("sd.tif") / white, read("counts_sd.tif") / 10, atol=1e-5)


def test_what_rescale_clips_draws_a_warning_whose_advice_ends_it():
    image = noisy().astype(np.uint16)
    image[8:16, 8:16] = 900
    write("in.tif", image)
    words = f"restore in.tif -o out.tif --rescale --json {QUICK}"
    (warning,) = (line for line in snis(words).records[0]["warnings"] if "clipped by --rescale" in line)
    assert "clipped" not in snis(f"{words} {warning.partition('give ')[2]}").err


def test_a_type_that_clips_draws_a_warning():
    write("in.png", noisy() * np.uint16(257))
    ran = snis("restore in.png -o out.png --index index.h5 --sigma 5000 --peak 65535 --dtype uint8")
    assert "clipped to fit uint8" in ran.err and "--rescale" in ran.err


def test_format_changes_the_extension_in_a_folder():
    write("in/a.png", noisy())
    assert "tif" in refusal(f"restore in -o out --dtype float32 {QUICK}", status=1)
    snis(f"restore in -o out --dtype float32 --format TIF {QUICK}")
    assert list(contents("out")) == ["a.tif"] and read("out/a.tif").dtype == np.float32


def test_the_hint_about_an_index_comes_once_and_only_for_print():
    for at in range(2):
        write(f"in/{at}.png", noisy(at))
    words = "restore in -o out --overwrite --jobs 1 --sigma 20 --effort fast --index"
    assert snis(f"{words} builtin:print").err.count("--index own.h5") == 1
    assert "--index" not in snis(f"{words} builtin:photographs").err + snis(f"{words} index.h5").err


def test_a_config_names_the_built_in_examples_and_the_output_flags():
    write("in.png", noisy())
    Path("configs").mkdir()
    Path("configs/c.toml").write_text('index = "builtin:photographs"\nbilevel = true\nsigma = 20')
    snis("restore in.png -o out.png --config configs/c.toml")
    assert len(np.unique(read("out.png"))) == 2
    for quality in (30, 95):
        snis(f"restore in.png -o {quality}.jpg --quality {quality} {QUICK}")
    assert Path("30.jpg").stat().st_size < Path("95.jpg").stat().st_size


def holes(seed=0):
    return np.random.default_rng(seed).random((32, 40)) < 0.3


def test_masks_are_matched_by_stem_and_known_pixels_stay():
    for seed, name in enumerate(["a", "deep/a"]):
        write(f"in/{name}.png", np.where(holes(seed), 0, clean()).astype(np.uint8))
        write(f"masks/{name}.tif", holes(seed).astype(np.uint8))
    snis(f"restore in -o out --mask masks {HOLES}")
    for seed, name in enumerate(["a", "deep/a"]):
        result = read(f"out/{name}.png")
        assert np.array_equal(result[~holes(seed)], clean()[~holes(seed)])
        assert rms(result, clean()) < 0.4 * rms(read(f"in/{name}.png"), clean())


def test_a_marker_value_a_painted_mask_and_nan_all_mean_missing():
    write("marked.tif", np.where(holes(), -1.0, clean()).astype(np.float32))
    write("nan.tif", np.where(holes(), np.nan, clean()).astype(np.float32))
    write("red.png", holes()[..., None] * np.uint8([200, 0, 0]))
    snis(f"restore marked.tif -o 1.tif --missing -1 {HOLES}")
    snis(f"restore marked.tif -o 2.tif --mask red.png {HOLES}")
    snis(f"restore nan.tif -o 3.tif {HOLES} --preview seen.png")
    assert read("1.tif")[holes()].mean() > 150
    assert np.array_equal(read("1.tif"), read("2.tif")) and np.array_equal(read("1.tif"), read("3.tif"))


def test_a_colour_pixel_is_missing_only_if_every_channel_has_the_marker():
    red = np.full((16, 16, 3), [200, 0, 0], np.uint8)
    write("in.png", np.where(holes()[:16, :16, None], 0, red).astype(np.uint8))
    snis(f"restore in.png -o out.png --missing 0 {HOLES}")
    known = ~holes()[:16, :16]
    assert np.array_equal(read("out.png")[known], red[known]) and read("out.png")[~known, 0].mean() > 120


@pytest.mark.parametrize("mask_planes", [1, 2])
def test_a_stack_takes_one_mask_or_one_for_each_plane(mask_planes):
    masks = write("mask.tif", np.stack([holes(seed) for seed in range(mask_planes)]).astype(np.uint8))
    missing = np.broadcast_to(masks, (2, 32, 40)) > 0
    write("in.tif", np.where(missing, -1.0, clean()).astype(np.float32))
    snis(f"restore in.tif -o masked.tif --mask mask.tif {HOLES}")
    snis(f"restore in.tif -o marked.tif --missing -1 {HOLES}")
    assert np.array_equal(read("masked.tif"), read("marked.tif"))


def test_a_bad_mask_fails_its_own_file_only():
    masks = {
        "good": holes(),
        "small": holes()[:8, :9],
        "all": holes() | True,
        "deep": np.stack([holes()] * 2),
    }
    for name in [*masks, "absent"]:
        write(f"in/{name}.png", clean())
    for name, mask in masks.items():
        write(f"masks/{name}.tif", mask.astype(np.uint8))
    ran = snis(f"restore in -o out --mask masks --json {HOLES}", status=1)
    errors = {Path(record["input"]).stem: record["error"] for record in ran.records}
    assert list(contents("out")) == ["good.png"]
    assert "40 x 32" in errors["small"] and "9 x 8" in errors["small"]
    assert "in/absent.png" in errors["absent"] and "masks/absent" in errors["absent"]
    assert "2 planes" in errors["deep"] and errors["all"].startswith("in/all.png: ")


def test_the_preview_of_a_dim_picture_is_stretched():
    write("dim.png", noisy(shape=(32, 80)).astype(np.uint16) + 100)
    snis("restore dim.png -o out.png --preview seen.png --sigma 20 --peak 4095 --effort fast")
    assert np.ptp(read("seen.png")[18:50, 88:168]) == 255


def test_a_named_output_wins_over_the_format_in_a_config():
    write("in.png", noisy())
    Path("c.toml").write_text('format = "tif"')
    snis(f"restore in.png -o out.png --config c.toml {QUICK}")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_that_is_left_alone_is_not_called_restored():
    write("in/clean.png", clean(shape=(64, 64)))
    write("in/noisy.png", noisy(shape=(64, 64)))
    ran = snis("restore in -o out")
    assert "1 file restored" in ran.err and "1 unchanged" in ran.err
    (line,) = (line for line in ran.err.splitlines() if "unchanged:" in line)
    assert "clean.png" in line and "--sigma" in line
    alone, restored = sorted(snis("restore in -o again --json").records, key=lambda each: each["input"])
    assert (alone["status"], alone["changed"], restored["changed"]) == ("done", False, True)
    assert alone["warnings"][-1].startswith("unchanged: ") and 0.5 < restored["confidence"] <= 1


def test_a_cameras_printed_noise_pastes_back_to_the_same_file():
    scene = np.dstack([clean(shape=(64, 64))] * 3) * [0.6, 0.5, 0.3] + 50
    blotchy = Noise(sigma=12, spectrum=[(1.4, 0.25, 0.25, 5, 0.02), (0.7, 0.1, 0.1, 5, 0.01)])
    write("a.png", blotchy.simulate(scene, np.random.default_rng(0)).clip(0, 255).astype(np.uint8))
    (record,) = snis("restore a.png -o blind.png --colour-strength 1.2 --json").records
    assert "--inflation" in record["noise_flags"]
    snis("restore a.png -o told.png --colour-strength 1.2", *shlex.split(record["noise_flags"]))
    assert np.array_equal(read("blind.png"), read("told.png"))
