"""Carry out a worklist, here or on a cluster, yielding each file's outcome as it is known."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from snis_cli.batch.task import Job, Outcome, Progress, Task, Watch, attempt, failure
from snis_cli.batch.worklist import Worklist
from snis_cli.errors import SnisError
from snis_cli.quotas import usable_cores

if TYPE_CHECKING:
    from snis_cli.batch.runners.dask_cluster import Scheduler


@runtime_checkable
class Divisible(Protocol):
    """A job that can spread one file over a cluster."""

    def pieces(self, task: Task) -> int: ...

    def on_scheduler(
        self, cluster: "Scheduler", task: Task, threads: int, progress: Progress | None
    ) -> Outcome: ...


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None  # None: every usable core
    scheduler: str | None = None
    say: Callable[[str], None] = lambda line: None  # told what is being waited for


def run_worklist(
    worklist: Worklist, job: Job, workers: Workers, watch: Watch = lambda task, share: None
) -> Generator[tuple[Task, Outcome], None, None]:
    """Run `job` on each task, and tell `watch` how far each has come.

    Closing the generator stops the workers.
    """
    due = []
    for task in worklist.tasks:
        if task.problem:
            yield task, failure(task.source, task.problem)
        elif task.keep.issuperset(task.outputs):
            yield task, Outcome("skipped")
        else:
            due.append(task)
    # Largest first, so that the batch does not end with one worker busy and the others idle.
    due.sort(key=lambda task: -task.size)
    jobs = workers.jobs or usable_cores()

    # The runners are imported on demand: one file, as make runs it, needs neither.
    if due and workers.scheduler:
        from snis_cli.batch.runners.dask_cluster import connect

        with connect(workers.scheduler, workers.say) as cluster:
            yield from _run_on(cluster, due, job, watch)
    elif len(due) == 1:
        yield due[0], attempt(job, due[0], jobs, _progress_of(due[0], watch))
    elif due:
        from snis_cli.batch.runners.processes import run_in_processes

        yield from run_in_processes(due, job, jobs, watch)


def _progress_of(task: Task, watch: Watch) -> Progress:
    return lambda done, total: watch(task, done / total)


def _run_on(
    cluster: "Scheduler", tasks: list[Task], job: Job, watch: Watch
) -> Iterator[tuple[Task, Outcome]]:
    """A file that would keep one worker busy while the others wait is shared; the rest go whole."""
    whole, total_size = {}, sum(task.size for task in tasks)
    for task in tasks:
        if isinstance(job, Divisible) and _worth_sharing(job, task, len(tasks), total_size, cluster.threads):
            yield task, attempt(partial(job.on_scheduler, cluster), task, 1, _progress_of(task, watch))
        else:
            whole[task.output.absolute()] = task
    for sent, outcome in cluster.map(partial(attempt, job), map(Task.absolute, whole.values())):
        task = whole[sent.output]
        yield task, failure(task.source, outcome) if isinstance(outcome, Exception) else outcome


def _worth_sharing(job: Divisible, task: Task, files: int, total_size: int, threads: int) -> bool:
    try:
        return task.size * max(threads, 2) > total_size and job.pieces(task) > min(files, threads)
    except SnisError:
        return False  # It fails in its turn.
