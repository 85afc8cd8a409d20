"""`--report`, read back by an HTML parser."""

import base64
import os
from html.parser import HTMLParser
from importlib.metadata import version
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pictures
import pytest
import tifffile
from cli.harness import QUICK, clean, contents, noisy, read, refusal, snis, write, write_noisy
from scipy import ndimage

RUN = f"restore in -o out --jobs 1 --report r.html {QUICK}"


class Page(HTMLParser):
    """`texts[0]` is the header's, and each further one a file's."""

    def __init__(self, path="r.html"):
        super().__init__()
        self.tags, self.texts, self.images = [], [""], [[]]
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, attributes := dict(attributes)))
        if tag == "article":
            self.texts.append("")
            self.images.append([])
        elif tag == "img":
            self.images[-1].append(iio.imread(base64.b64decode(attributes["src"].partition(",")[2])))

    def handle_data(self, data):
        self.texts[-1] += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids such names")
def test_names_stay_text_and_nothing_is_fetched():
    names = ["<img src=x onerror=f()>.png", "{{ 7 * 7 }}\"'&amp;<script>.png"]
    write("in/a.png", noisy())
    for name in [*names, "turned\u202e.png"]:
        Path("in", name).write_bytes(Path("in/a.png").read_bytes())
    Path("in/<b>empty.png").touch()
    Path("in/<i>.czi").write_bytes(b"ZISRAWFILE")
    snis(RUN, "--preview", "<u>seen", status=1)
    page = Page()
    text = "".join(page.texts)
    assert all(name in text for name in [*names, "turned\\u202e.png", "<i>.czi", "--preview '<u>seen'"])
    assert "<b>empty.png: the file is empty" in page.texts[1]
    assert (len(page.all("img")), len(page.all("script"))) == (12, 1)
    assert not page.all("b") + page.all("i") + page.all("u")
    attributes = [each for _, given in page.tags for each in given.items()]
    assert all(value.startswith("data:") for key, value in attributes if key in ("src", "href"))
    assert not any(key.startswith("on") for key, _ in attributes)
    assert "4 restored, 1 failed, 1 not readable" in text and version("snis-cli") in page.texts[0]


def test_the_pictures_are_the_files_own_pixels_at_the_spoilt_place():
    image = write("in/a.png", noisy(shape=(40, 900)))
    snis(f"restore in -o out {QUICK}")
    spoilt = read("out/a.png")
    spoilt[10:26, 800:816] = 90
    write("out/a.png", spoilt)
    (line,) = snis(f"{RUN} --skip-existing --json").records
    page = Page()
    left = int(page.texts[1].partition("From x ")[2].partition(",")[0])
    assert left < 800 < 816 < left + 256
    for shown, whole in zip(page.images[1], (image, spoilt), strict=False):
        np.testing.assert_array_equal(shown, whole[:, left : left + 256])
    assert line["status"] == "skipped" and line["noise_flags"] in page.texts[1]
    assert "doubtful; skipped as already done" in page.texts[1] and "an earlier run" in page.texts[0]
    np.testing.assert_array_equal(read("out/a.png"), spoilt)


@pytest.mark.parametrize("flags", ["", "--rescale --dtype uint16", "--upscale 2", "--sequence"])
def test_a_skipped_file_measures_as_it_did_when_it_was_restored(flags):
    for at in range(2):
        write(f"in/{at}.png", pictures.noisy(60 + clean() / 2, 20, at).clip(0, 255).astype(np.uint8))
    first = snis(f"{RUN} --json {flags}").records[0]["measures"]
    before = Page()
    again = snis(f"{RUN} --json {flags} --skip-existing").records[0]["measures"]
    assert again == pytest.approx(first, abs=0.03)
    assert abs(before.images[1][0].mean() - before.images[1][1].mean()) < 2


def test_spoilt_files_come_first_with_their_reason():
    scenes = [
        pictures.PHOTO[top : top + 48, left : left + 48] * 1.0 for top in (0, 70) for left in (0, 40, 80)
    ]
    truths = [(5, 1.5)] * 4 + [(1, 1.5), (5, 0.7)]
    for at, (scene, (sigma, blur)) in enumerate(zip(scenes, truths, strict=True)):
        write(f"in/{at}.tif", pictures.noisy(ndimage.gaussian_filter(scene, blur), sigma, at).astype("f4"))
    snis("restore in -o out --jobs 1 --report r.html --sigma 5 --peak 255 --blur 1.5 --effort fast")
    texts = Page().texts
    faint, sharp = sorted(texts[1:3], key=lambda text: "5.tif" in text)
    assert "4.tif" in faint and "may be overstated" in faint
    assert "5.tif" in sharp and "too wide a blur" in sharp
    assert "2 doubtful" in texts[0]


def test_a_stack_draws_the_means_of_each_channel():
    levels = np.array([[50, 200], [60, 150], [90, 100]])
    stack = pictures.noisy(levels[..., None, None] * np.ones((24, 24)), 20).astype("f4")
    os.mkdir("in")
    tifffile.imwrite("in/a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    snis(RUN)
    lines = [
        np.array([each.split(",") for each in line["points"].split()], float)
        for line in Page().all("polyline")
    ]
    means = [each[:, channel].mean(axis=(1, 2)) for channel in (0, 1) for each in (stack, read("out/a.tif"))]
    for line, mean in zip(lines, means, strict=True):
        assert np.corrcoef(line[:, 1], mean)[0, 1] < -0.9999


def test_channels_are_told_apart_and_the_flags_are_those_of_the_plane_shown():
    sigmas = np.array([3, 24])[:, None, None]
    stack = (100 + sigmas * np.random.default_rng(0).normal(size=(2, 2, 48, 48))).astype("f4")
    os.mkdir("in")
    tifffile.imwrite("in/a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    os.mkdir("out")
    stack[1, 1, 8:24, 8:24] += 200
    tifffile.imwrite("out/a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    snis("restore in -o out --jobs 1 --report r.html --skip-existing --noise gaussian")
    text = Page().texts[1]
    assert "1 to 3 in steps of 2" in text and "2 to 4 in steps of 2" in text
    assert "flags are for plane 4" in text
    assert float(text.split("--sigma")[-1].split()[0]) == pytest.approx(24, rel=0.15)


def test_shards_write_their_own_and_a_config_is_shown():
    write_noisy("in", 3)
    Path("c.toml").write_text('report = "r.html"\nstrength = 0.8')
    for at in (1, 2):
        snis(f"restore in -o out --config c.toml --shard {at}/2 {QUICK}")
    assert [len(Page(f"r-{at}-of-2.html").texts) - 1 for at in (1, 2)] == [2, 1]
    assert "strength = 0.8" in Page("r-1-of-2.html").texts[0]


def test_the_page_keeps_to_its_room(monkeypatch):
    for at in range(5):
        write(f"in/{at}.png", noisy(at, (64, 64)))
    monkeypatch.setattr("snis_cli.batch.review.page.ROOM", 60_000)
    monkeypatch.setattr("snis_cli.batch.review.page.LEADING", 1)
    snis(RUN)
    sides = [len(images[0]) for images in Page().images[1:]]
    assert sides[0] == 64 > max(sides[1:])
    assert Path("r.html").stat().st_size < 60_000


def test_a_report_that_cannot_be_written_loses_nothing():
    write_noisy("in", 2)
    Path("file").touch()
    line = refusal(f"restore in -o out --quiet --report file/r.html {QUICK}", status=1)
    assert "file/r.html" in line and "--skip-existing" in line
    assert len(contents("out")) == 2
    os.symlink("in/00.png", "link.html")
    assert "would replace" in refusal(f"restore in -o again --report link.html {QUICK}")


def test_a_skipped_output_that_is_no_image_stays_skipped():
    write_noisy("in", 1)
    os.mkdir("out")
    Path("out/00.png").write_text("no picture")
    assert snis(f"{RUN} --skip-existing --json").records[0]["status"] == "skipped"
    assert "could not be measured" in Page().texts[1]
