"""`snis index --font`, the built-in names, and the limits of building."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
from cli.harness import clean, noisy, refusal, snis, write

from snis_cli import IndexSettings, build_index, open_index, save_index
from snis_cli.batch.jobs import index as job
from snis_cli.index.building import lettering

FONTS = Path(matplotlib.get_data_path(), "fonts", "ttf")
SANS, LATIN_ONLY = FONTS / "DejaVuSans.ttf", FONTS / "cmr10.ttf"
SMALL = "--patch-size 6 --clusters 4 --max-patches 2000"


@pytest.fixture(autouse=True)
def few_pages(monkeypatch):
    monkeypatch.setattr(lettering, "PAGES", 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_text_is_what_is_printed(encoding):
    Path("bars.txt").write_text("█████████ " * 9, encoding)
    snis(f"index {SMALL} -o bars.h5 --text bars.txt --font", SANS)
    snis(f"index {SMALL} -o words.h5 --font", SANS)
    bars, words = (open_index(f"{name}.h5").patch_sets[0].clusters for name in ("bars", "words"))
    assert (bars.shares @ bars.means).mean() < 0.4 < 0.7 < (words.shares @ words.means).mean()


def test_fonts_join_images_and_can_be_worn():
    write("page.png", clean(1, (64, 64)))
    (record,) = snis(f"index page.png {SMALL} -o worn.h5 --worn --json --font", SANS).records
    assert (record["files"], record["index"]["images"], record["index"]["made_from"]) == (2, 3, "pairs")


def test_rendered_examples_are_known_as_such_even_once_grown():
    write("page.png", clean(1, (64, 64)))
    save_index(build_index([], IndexSettings((6,), 4), fonts=[SANS], text="ab ba", jobs=1), "font.h5")
    snis(f"index font.h5 page.png {SMALL} -o grown.h5")
    fixture = Path(__file__).parents[2] / "fixtures" / "format3.h5"
    for index in map(open_index, ("font.h5", "grown.h5", fixture)):
        assert (index.format, index.provenance.rendered) == (3, True)
    assert (open_index("index.h5").format, open_index("index.h5").provenance.rendered) == (2, False)


def test_what_cannot_be_printed_is_refused(monkeypatch):
    Path("arabic.txt").write_text("السلام عليكم", "utf-8")
    Path("old.txt").write_bytes("élève".encode("latin-1"))
    Path("empty.txt").write_text(" \n")
    for words, font, cause in [
        ("--text arabic.txt", LATIN_ONLY, "has no letters for"),
        ("--text old.txt", SANS, "UTF-8"),
        ("--text empty.txt", SANS, "no letters"),
        ("--text absent.txt", SANS, "absent.txt: cannot read"),
        ("", "old.txt", "old.txt: cannot read the font"),
        ("--noisy", SANS, "drop --noisy"),
    ]:
        monkeypatch.setattr(lettering.features, "check_feature", lambda name: True)
        assert cause in refusal(f"index -o new.h5 {words} --font", font, status=None)
    monkeypatch.setattr(lettering.features, "check_feature", lambda name: False)
    assert "cannot be shaped" in refusal("index -o new.h5 --text arabic.txt --font", SANS, status=None)
    assert "would" in refusal("index -o arabic.txt --text arabic.txt --font", SANS, status=None)
    assert not Path("new.h5").exists()


def test_builtin_names_are_not_files():
    write("in.png", noisy())
    Path("index.h5").rename("builtin:print")
    for name, source in (("builtin:print", "built-in"), ("./builtin:print", "index")):
        ran = snis(f"restore in.png -o {source}.png --sigma 20 --peak 255 --json --index {name}")
        examples = ran.records[0]["plan"]["examples"]
        assert examples["source"] == source and (examples["builtin"] is None) == (source == "index")


def test_too_many_clusters_are_refused():
    write("tiny.png", noisy())
    assert "give at most 256" in refusal("index tiny.png -o new.h5 --clusters 4096")


@pytest.mark.parametrize("flags", ["", "--damaged damaged", "--worn"])
def test_a_plane_that_is_read_in_bands_gives_the_same_index(flags, monkeypatch):
    page = write("clean/a.tif", clean(1, (300, 200)))
    write("damaged/a.tif", np.roll(page // 2, (2, -1), (0, 1)))
    snis(f"index clean {SMALL} -o whole.h5 {flags}")
    monkeypatch.setattr(job, "HELD_VALUES", 0)
    snis(f"index clean {SMALL} -o bands.h5 {flags}")
    assert Path("whole.h5").read_bytes() == Path("bands.h5").read_bytes()
