"""What every pass over one block shares."""

from dataclasses import dataclass

from snis_cli.index.model import Index, Scale
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import Plan


@dataclass(frozen=True)
class Context:
    plan: Plan
    observation: Observation
    index: Index
    """The examples that the plan names."""
    executor: Executor

    def scale(self, size: int) -> Scale:
        return next(scale for scale in self.index.scales if scale.size == size)
