"""Share out the pieces of one file: among this machine's cores, or over a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

from snis_cli.restoration.assemble import Executor

if TYPE_CHECKING:
    from snis_cli.batch.runners.dask_cluster import Scheduler

Item = TypeVar("Item")
Result = TypeVar("Result")
Advance = Callable[[float], None]

# Work goes out in rounds, at the end of which some cores wait. Its results may have to wait too, on disk.
_BLOCKS_PER_CORE, _MOST_BLOCKS = 12, 512


class Spreader(Protocol):
    def chunks_per_round(self, blocks: int) -> int:
        """How many chunks of a stack to work on at once, if a plane has so many blocks."""

    def map(
        self, work: Callable[[Item, Executor], Result], items: Sequence[Item], advance: Advance
    ) -> Iterator[Result]:
        """The results in any order. `advance` is told each share of the whole as it is done."""


@dataclass(frozen=True)
class OnCores:
    jobs: int

    def chunks_per_round(self, blocks: int) -> int:
        # A large plane goes alone, so that it is unpacked once, here, and the forks inherit it.
        return min(_BLOCKS_PER_CORE * self.jobs, _MOST_BLOCKS) if blocks == 1 < self.jobs else 1

    def map(
        self, work: Callable[[Item, Executor], Result], items: Sequence[Item], advance: Advance
    ) -> Iterator[Result]:
        return Executor(self.jobs, advance=advance).share(work, items)


@dataclass(frozen=True)
class OnScheduler:
    cluster: "Scheduler"

    def chunks_per_round(self, blocks: int) -> int:
        return max(1, min(_BLOCKS_PER_CORE * self.cluster.threads, _MOST_BLOCKS) // blocks)

    def map(
        self, work: Callable[[Item, Executor], Result], items: Sequence[Item], advance: Advance
    ) -> Iterator[Result]:
        with closing(self.cluster.map(partial(_alone, work), items)) as outcomes:
            for _, outcome in outcomes:
                if isinstance(outcome, Exception):
                    raise outcome
                advance(1 / len(items))
                yield outcome


def _alone(work: Callable[[Item, Executor], Result], item: Item) -> Result:
    return work(item, Executor())
