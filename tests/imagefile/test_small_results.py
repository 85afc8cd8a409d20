"""One bit a pixel, and JPEGs as small as their inputs."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from imagefile.support import gradient, icc_profile, noise, planes_of, restored, rewrite
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw, ImageFont, ImageSequence, JpegImagePlugin
from scipy import ndimage
from skimage.filters import threshold_otsu

from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image, windows
from snis_cli.imagefile.bilevel import thresholded
from snis_cli.imagefile.planes import Frame
from snis_cli.imagefile.windows import LazyFrame

ONE_BIT = ["a.tif", "a.png", "a.pbm", "a.bmp"]


def ink(size=22):
    page = Image.new("L", (301, 203))
    for top in range(5, 180, size + 6):
        ImageDraw.Draw(page).text(
            (5, top), "Pack my box with 5 dozen jugs", 255, ImageFont.load_default(size)
        )
    return np.asarray(page) > 127


def scanned(marks, grain=4):
    return 235 - 190 * ndimage.gaussian_filter(marks * 1.0, 0.7) + grain * noise(*marks.shape, dtype=float)


def paper_in(page, white=255):
    return thresholded(LazyFrame.of(Frame(page)), white).whole().pixels > 0


@pytest.mark.parametrize("shadow", [1, 0.4])
def test_the_threshold_is_as_good_as_otsus_on_the_flat_page(shadow):
    page = scanned(marks := ink())
    ours = paper_in(page * np.linspace(1, shadow, page.shape[1]))
    assert (ours == marks).sum() <= ((page > threshold_otsu(page)) == marks).sum()


def test_blank_paper_stays_white_and_a_wide_bar_black():
    assert paper_in(scanned(np.zeros((200, 300)), grain=8)).all()
    assert paper_in(np.full((3, 2), 200)).all() and not paper_in(np.zeros((3, 2))).any()
    marks = np.zeros((200, 300))
    marks[90:93, 90:99] = 1
    assert not paper_in(scanned(marks, grain=8))[91, 91:98].any(), "a page number"
    marks[20:180, 120:280] = 1
    assert (paper_in(scanned(marks)) == marks).mean() < 0.002


def test_grey_lines_among_black_ones_stay_and_what_shows_through_does_not():
    marks, darkness, pale = ink(), np.ones((203, 1)), np.s_[60:117]
    darkness[pale] = 0.4
    found = ~paper_in(scanned(marks * darkness, grain=1))
    assert (found != marks)[pale].sum() < 0.2 * marks[pale].sum()
    through = 0.6 * ndimage.gaussian_filter(marks * (darkness < 1) * 1.0, 1.5)
    assert paper_in(scanned(marks * (darkness == 1) + through, grain=1))[pale].all()


def test_a_headline_does_not_thin_the_text_below():
    marks = ink(12)
    marks[:80] = ink(70)[:80]
    found = ~paper_in(scanned(marks | np.roll(marks, 4, 1) * (np.arange(203) < 80)[:, None], grain=1))
    assert found[90:][marks[90:]].mean() > 0.9


def test_a_negative_keeps_its_dark_ground_and_a_page_its_dark_border():
    marks = np.pad(ink(), 60)
    assert (paper_in(280 - scanned(marks) * np.linspace(1, 0.8, 421)) != marks).sum() < 0.15 * marks.sum()
    marks = np.pad(ink(), 100, constant_values=True)
    assert (paper_in(scanned(marks)) == marks).mean() < 0.01


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 200), st.integers(0, 300), st.integers(1, 9000), st.sampled_from([1, 30]))
def test_no_pixel_depends_on_the_window(top, left, band, grain):
    page = scanned(ink() * np.linspace(1, 0.3, 203)[:, None], grain) * np.linspace(1, 0.5, 301)
    whole = paper_in(page)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_BAND_PIXELS", band)
        part = thresholded(LazyFrame.of(Frame(page)), 255).read(slice(top, 203), slice(left, 301))
    assert_array_equal(part.pixels > 0, whole[top:, left:])


@pytest.mark.parametrize("name", ONE_BIT)
@pytest.mark.parametrize("source", ["b.png", "b.tif"])
def test_a_colour_page_is_written_at_one_bit(tmp_path, source, name):
    page = np.where(ink()[..., None], np.uint8([150, 20, 20]), np.uint8([240, 225, 170]))
    Image.fromarray(page).save(path := tmp_path / source, dpi=(300, 300), icc_profile=icc_profile())
    result, warnings = restored(path, name, lambda plane: plane, bilevel=True)
    assert_array_equal(image := Image.open(result), ~ink())
    assert image.mode == "1" and "icc_profile" not in image.info and "profile" in warnings.lower()
    assert name == "a.pbm" or round(image.info["dpi"][0]) == 300
    assert name != "a.tif" or image.info["compression"] == "group4"


@pytest.mark.parametrize("name", ONE_BIT)
def test_one_bit_stays_one_bit_unless_a_type_is_given(tmp_path, name):
    Image.fromarray(~ink()).save(path := tmp_path / name)
    assert_array_equal(
        Image.open(restored(path, change=lambda plane: 0.6 * plane + 30)[0]), ~ink(), strict=False
    )
    assert Image.open(restored(path, up=2)[0]).mode == "1"
    assert (
        Image.open(restored(path, dtype=np.dtype("uint8"))[0]).mode == Image.open(rewrite(path)).mode == "L"
    )


def test_a_fax_keeps_its_pages_and_their_tags(tmp_path):
    pages = [Image.fromarray(~ink(22)), Image.fromarray(gradient()), Image.fromarray(~ink(14).T)]
    options = {"dpi": (204, 98), "tiffinfo": {285: "page", 274: 6}}
    pages[0].save(path := tmp_path / "a.tif", save_all=True, append_images=pages[1:], **options)
    with tifffile.TiffFile(restored(path, change=lambda plane: plane)[0]) as result:
        found = [(page.compression, page.resolution, page.tags[285].value) for page in result.pages]
    assert found == [(kind, (204, 98), "page") for kind in (4, 1, 4)]
    for after, before in zip(
        *(ImageSequence.Iterator(Image.open(each)) for each in (result.filehandle.path, path)), strict=True
    ):
        assert_array_equal(after, before)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
def test_a_deep_stack_becomes_pages_of_one_bit(tmp_path, kind):
    stack = np.uint16([4000 - 3000 * ink(size) for size in (14, 22)])
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **kind)
    assert_array_equal(planes_of(restored(path, bilevel=True)[0]), (stack > 2000) * 255)


def test_a_format_without_one_bit_is_refused(tmp_path):
    Image.fromarray(gradient()).save(path := tmp_path / "a.jpg")
    with pytest.raises(SnisError, match="JPEG cannot hold one bit a pixel; give --format png"):
        restored(path, bilevel=True)


@pytest.mark.parametrize(
    "options", [{"subsampling": 0}, {"subsampling": 1, "progressive": True}, {"quality": 30}]
)
def test_a_jpeg_keeps_its_tables_and_subsampling(tmp_path, options):
    Image.fromarray(noise(20, 20, 3)).resize((120, 90)).save(path := tmp_path / "a.jpg", **options)
    result, warnings = restored(path)
    after, before = Image.open(result), Image.open(path)
    assert after.quantization == before.quantization and after.info.get("progressive") == options.get(
        "progressive"
    )
    assert JpegImagePlugin.get_sampling(after) == JpegImagePlugin.get_sampling(before)
    assert ("--quality 90" in warnings) == ("quality" in options)
    assert restored(path, change=lambda plane: plane)[0].read_bytes() == path.read_bytes()


@pytest.mark.parametrize("quality", [75, 100])
def test_a_jpeg_that_gains_detail_grows_by_a_fifth_at_most(tmp_path, capfd, quality):
    Image.fromarray(noise(40, 40, 3)).resize((240, 240)).save(
        path := tmp_path / "a.jpg", quality=quality, subsampling=0
    )
    result, warnings = restored(path, change=lambda plane: plane / 2 + noise(*plane.shape) / 2)
    assert 0.8 < result.stat().st_size / path.stat().st_size <= 1.2 and "coarsened" in warnings
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "options", "lossy"),
    [
        ("a.jpg", {}, True),
        ("a.png", {}, False),
        ("a.webp", {"lossless": True}, False),
        ("a.webp", {"xmp": b"<x/>"}, True),
        ("a.avif", {}, True),
    ],
)
def test_a_file_tells_whether_it_is_lossy(tmp_path, name, options, lossy):
    Image.fromarray(gradient()).save(path := tmp_path / name, **options)
    with open_image(path) as image:
        assert image.lossy == lossy
