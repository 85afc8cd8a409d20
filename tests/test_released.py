"""What earlier releases wrote and documented keeps working."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from pictures import rms

import snis_cli
from snis_cli import Noise, RestoreSettings, open_index, restore, save_index
from snis_cli.cli.app import snis as commands
from snis_cli.index.describe import describe, verify

FIXTURES = Path(__file__).parent / "fixtures"
RELEASE = json.loads((FIXTURES / "release1.json").read_text())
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
    error, released = (rms(result, pictures["clean"]) for result in (found, pictures["guided"]))
    assert error < 1.02 * released < 20


def test_an_opened_index_saves_to_the_same_contents(index, pictures, tmp_path):
    save_index(index, tmp_path / "again.h5")
    results = [
        restore(pictures["noisy"], each, NOISE).image for each in (index, open_index(tmp_path / "again.h5"))
    ]
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("page", [FIXTURES / "release1-python.md", FIXTURES.parents[1] / "docs/python.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)), names)
    assert np.abs(names["speckled"] - names["clean"]).mean() > 30


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_released_flags_remain(command):
    flags = {flag for option in commands.commands[command].params for flag in option.opts}
    assert flags >= set(RELEASE["flags"][command])


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_released_arguments_keep_their_names_and_places(name):
    found = list(inspect.signature(getattr(snis_cli, name)).parameters.values())
    positional, keywords = RELEASE["signatures"][name]
    assert [each.name for each in found if each.kind != each.KEYWORD_ONLY][: len(positional)] == positional
    assert {each.name for each in found} >= set(keywords)
    assert all(each.default is not each.empty for each in found if each.name not in positional + keywords)


def test_a_noise_keeps_its_lags():
    assert Noise(sigma=1, correlation_x=(0.5, 0.1)).lags == ((0.5, 0.1), ())


def keys_of(value, path=""):
    if isinstance(value, dict):
        return {
            key for name, part in value.items() for key in {path + name} | keys_of(part, f"{path}{name}.")
        }
    return {key for part in value for key in keys_of(part, path)} if isinstance(value, list) else set()


def test_released_json_keys_remain(pictures, tmp_path):
    iio.imwrite(tmp_path / "clean.png", pictures["clean"].astype(np.uint8))
    for words, keys in RELEASE["json"].items():
        command = [sys.executable, "-m", "snis_cli", *words.split(), "--json"]
        printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
        assert keys_of(list(map(json.loads, printed.splitlines()))) >= set(keys), words
