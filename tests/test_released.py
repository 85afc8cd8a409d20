"""What earlier releases wrote and documented keeps working."""

import re
from pathlib import Path

import numpy as np
import pytest

from snis_cli import Noise, RestoreSettings, open_index, restore, save_index
from snis_cli.index.describe import describe, verify

FIXTURES = Path(__file__).parent / "fixtures"
NOISE = Noise(sigma=30, peak=255)


@pytest.fixture(scope="module")
def index():
    return open_index(FIXTURES / "format1.h5")


@pytest.fixture(scope="module")
def pictures():
    """A rendered word, a noisy copy, and what the first release restored from it by each method."""
    return dict(np.load(FIXTURES / "format1.npz"))


def test_format_1_opens_whole(index):
    verify(index)
    facts = describe(index)
    assert (facts["images"], facts["white"]) == (3, 255)
    assert [(s["patch_size"], s["patches"], s["clusters"]) for s in facts["scales"]] == [
        (5, 3000, 6),
        (8, 3000, 6),
    ]


def test_format_1_gives_the_same_posterior_mean(index, pictures):
    found = restore(pictures["noisy"], index, NOISE, settings=RestoreSettings(method="exact")).image
    np.testing.assert_allclose(found, pictures["exact"], atol=0.05)


def test_format_1_restores_no_worse_than_it_did(index, pictures):
    found = restore(pictures["noisy"], index, NOISE).image
    error, released = (np.std(result - pictures["clean"]) for result in (found, pictures["guided"]))
    assert error < 1.02 * released < 20


def test_an_opened_index_saves_to_the_same_contents(index, pictures, tmp_path):
    save_index(index, tmp_path / "again.h5")
    results = [
        restore(pictures["noisy"], each, NOISE).image for each in (index, open_index(tmp_path / "again.h5"))
    ]
    np.testing.assert_array_equal(*results)


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    names = {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    assert np.abs(names["speckled"] - names["clean"]).mean() > 30
