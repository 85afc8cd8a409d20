"""`snis index` with twins, with earlier indexes, and with noisy images."""

import os
from pathlib import Path

import numpy as np
import pytest
from cli.harness import clean, refusal, snis, write

from snis_cli import open_index

SMALL = "--patch-size 4 --clusters 2"


@pytest.fixture(autouse=True)
def pairs(workspace):
    for number in (1, 2):
        write(f"good/{number}.png", clean(number, (64, 64)))
        write(f"bad/{number}.tif", clean(number, (64, 64)) // 2)


def test_twins_are_matched_by_stem_and_aligned():
    write("bad/2.tif", np.roll(clean(2, (64, 64)) // 2, (1, -2), (0, 1)))
    ran = snis(f"index good --damaged bad -o pairs.h5 {SMALL} --json")
    assert ran.records[0]["shifts"] == [{"twin": "bad/2.tif", "down": 1, "right": -2}]
    assert "bad/2.tif: aligned; it lay 1 pixel down and 2 pixels left" in ran.err
    index = open_index("pairs.h5")
    assert np.array_equal(index.degraded.codes, index.atlas.codes // 2)
    assert "made from: pairs" in snis("info pairs.h5").out


@pytest.mark.parametrize(
    ("twin", "line"),
    [
        (None, "good/2.png: has no damaged copy named bad/2.*; add one"),
        (clean(2, (64, 60)), "bad/2.tif: the damaged copy is 60 x 64 and the clean image 64 x 64; give"),
        (clean(9, (64, 64)), "bad/2.tif: the damaged copy shows another scene"),
        (
            np.stack([clean(2, (64, 64))] * 2),
            "bad/2.tif: the damaged copy has 2 planes and the clean image 1; give",
        ),
        (b"II*\0 and no more", "bad/2.tif: "),
    ],
)
def test_a_bad_twin_gets_one_line_and_nothing_is_written(twin, line):
    os.remove("bad/2.tif")
    if isinstance(twin, bytes):
        Path("bad/2.tif").write_bytes(twin)
    elif twin is not None:
        write("bad/2.tif", twin)
    assert line in refusal(f"index good --damaged bad -o pairs.h5 {SMALL}", status=1)
    assert not os.path.exists("pairs.h5")


def test_an_index_grows_in_place():
    snis(f"index good/1.png -o grown.h5 {SMALL}")
    (record,) = snis("index good grown.h5 -o grown.h5 --clusters 2 --json").records
    snis(f"index good -o whole.h5 {SMALL}")
    grown, whole = (open_index(name).patch_sets for name in ("grown.h5", "whole.h5"))
    assert [(s.size, len(s.corners), s.weights.sum()) for s in grown] == [
        (4, len(whole[0].corners), 2 * 61**2)
    ]
    assert (record["index"]["images"], record["index"]["grown"]) == (2, True)


def test_an_index_that_cannot_grow_is_left_as_it_was():
    snis(f"index good --damaged bad -o pairs.h5 {SMALL}")
    before = Path("pairs.h5").read_bytes()
    assert "pairs.h5: holds damaged copies" in refusal("index pairs.h5 good -o pairs.h5", status=1)
    Path("cut.h5").write_bytes(before[:-1])
    assert "cut.h5: the index is cut short" in refusal("index cut.h5 good -o cut.h5", status=1)
    assert (Path("pairs.h5").read_bytes(), Path("cut.h5").read_bytes()) == (before, before[:-1])


def test_noisy_examples_get_a_warning_and_can_be_learnt_from():
    for number in (1, 2):
        write(f"grainy/{number}.tif", np.random.default_rng(number).normal(clean(number) / 4 + 90, 20))
    assert "look noisy" in snis(f"index grainy -o plain.h5 {SMALL}").err
    assert "look noisy" not in snis(f"index grainy -o learnt.h5 {SMALL} --noisy --sigma 20").err
    assert {"made from: noisy", "rounds: 2"} <= set(snis("info learnt.h5").out.splitlines())


def test_noise_flags_need_noisy():
    assert "add --noisy" in refusal("index good -o out.h5 --sigma 3")
    assert "contradict" in refusal("index good -o out.h5 --noisy --damaged bad")
