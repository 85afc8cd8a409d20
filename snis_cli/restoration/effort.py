"""What each `--effort` spends."""

from dataclasses import dataclass

from snis_cli.engine.proposal import Search
from snis_cli.restoration.refine import Pass


@dataclass(frozen=True)
class Effort:
    search: Search
    overlap: float
    """Patches of 8 x 8 over each pixel, where the examples carry the result."""
    pilot_overlap: float
    """The same where the second pass does."""
    passes: tuple[Pass, ...]
    fill_rounds: int


EFFORTS = {
    "fast": Effort(Search(2, 4, 1024, 16), 5, 3, (Pass(7, 7),), 2),
    "default": Effort(Search(3, 6, 4096, 24), 13, 5, (Pass(6, 6), Pass(8, 8), Pass(11, 9)), 2),
    "best": Effort(Search(6, 9, 16384, 48), 64, 24, (Pass(6, 3), Pass(8, 4), Pass(11, 5)), 4),
}
