"""The order of a report, from measures that are handed in."""

from snis_cli.batch.review.doubts import doubts_of
from snis_cli.batch.review.page import Entry
from snis_cli.batch.task import Outcome


def entry(**measures):
    outcome = Outcome("done", changed=True, measures={"removed": 0.95, "structure": -0.05, **measures})
    return Entry(None, outcome, None, doubts_of(outcome, 1))


def test_saturation_is_said_but_does_not_outrank_a_faint_doubt():
    white_paper, faint = entry(saturated=0.4), entry(unexplained=0.002)
    assert "saturated" in white_paper.reasons[0] and not white_paper.is_doubtful
    assert faint.weight > white_paper.weight == entry().weight
