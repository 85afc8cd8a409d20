import numpy as np
from skimage import data

from snis_cli import IndexSettings, build_index


def test_the_index_does_not_depend_on_the_order_within_a_partition(monkeypatch):
    """Each vector unit leaves another."""

    def corners():
        settings = IndexSettings(patch_sizes=(5,), clusters=3, max_patches=500)
        return build_index([data.text()[:40, :60]], settings, jobs=1).patch_sets[0].corners.tolist()

    expected, calls = corners(), []
    monkeypatch.setattr(np, "argpartition", lambda keys, kth: calls.append(kth) or np.argsort(keys))
    assert corners() == expected and calls
