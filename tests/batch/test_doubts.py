"""The order of a report, from measures that are handed in."""

from pathlib import Path

import numpy as np

from snis_cli.batch.review.doubts import doubts_of
from snis_cli.batch.review.page import Entry, ranked
from snis_cli.batch.task import Outcome, Task


def entry(**measures):
    outcome = Outcome("done", changed=True, measures={"removed": 0.95, "structure": -0.05, **measures})
    return Entry(Task(Path("in"), Path("out")), outcome, None, doubts_of(outcome, 1))


def test_saturation_is_said_but_does_not_outrank_a_faint_doubt():
    white_paper, faint = entry(saturated=0.4), entry(unexplained=0.002)
    assert "saturated" in white_paper.reasons[0] and not white_paper.is_doubtful
    assert faint.weight > white_paper.weight == entry().weight


def test_what_stands_out_from_its_batch_comes_next_after_the_doubtful():
    draws = np.random.default_rng(0).normal((0.95, -0.06, 2.2), (0.01, 0.01, 0.2), (40, 3))
    usual = [entry(removed=a, structure=b, sharpening=c) for a, b, c in draws]
    odd, doubtful = entry(removed=1, structure=-0.01, sharpening=2), entry(unexplained=0.0101)
    unmeasured = entry(removed=None, structure=None)
    assert ranked([unmeasured, *usual, odd, doubtful])[:2] == [doubtful, odd]
    assert not odd.is_doubtful
