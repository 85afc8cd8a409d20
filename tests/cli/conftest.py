import shutil

import pytest
from cli.harness import clean, snis, write


@pytest.fixture(scope="session")
def tiny_index_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for seed in range(3):
        write(folder / f"{seed}.png", clean(seed, (80, 80)))
    snis("index --patch-size 6 --clusters 6 --max-patches 6000 -o", folder / "index.h5", folder)
    return folder / "index.h5"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch, tiny_index_file):
    """Each test runs in an empty folder of its own, with `index.h5`."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(tiny_index_file, "index.h5")
