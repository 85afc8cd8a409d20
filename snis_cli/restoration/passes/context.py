"""What every pass over one block shares."""

from dataclasses import dataclass

from snis_cli.index.model import Index, PatchSet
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

    def patch_set(self, size: int) -> PatchSet:
        return next(patch_set for patch_set in self.index.patch_sets if patch_set.size == size)
