from pathlib import Path

import numpy as np
import pytest

from snis_cli.batch.restore.scratch import Shelf
from snis_cli.imagefile import uncompressed

WHOLE = np.s_[0:2, 0:3]


@pytest.mark.parametrize("held", [0, 1000], ids=["on disk", "in memory"])
def test_room_is_used_again_but_never_while_a_plane_is_held(monkeypatch, held):
    monkeypatch.setattr(uncompressed, "HELD_BYTES", held)
    shelf, waiting, tops = Shelf([(2, 3)] * 20, Path()), [], set()
    for number in range(20):
        waiting = [*waiting[-2:], shelf.take((2, 3), np.dtype("int16"))]
        waiting[-1][WHOLE] = np.full((2, 3), number)
        assert [slot[WHOLE].mean() for slot in waiting] == list(range(max(number - 2, 0), number + 1))
        tops.add(waiting[-1].top)
    assert len(tops) == 4
