"""Workers on a Dask cluster that sees the same files as this machine."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from snis_cli.batch.task import Job, Outcome, Task, attempt, failure
from snis_cli.errors import SettingsError, SnisError

# Enough to keep a large cluster busy, while the scheduler's memory does not follow the batch's size.
_IN_FLIGHT = 10_000


def run_on_cluster(tasks: Sequence[Task], job: Job, address: str) -> Iterator[tuple[Task, Outcome]]:
    """Submit each task to the scheduler at `address`, which repeats those whose worker was lost."""
    try:
        import distributed
    except ImportError as error:
        raise SettingsError("--scheduler needs Dask; run: pip install 'snis-cli[dask]'") from error
    dask: Any = distributed  # Most of its functions have no annotations.
    try:
        dask.comm.get_address_host_port(address)  # A client given a malformed address hangs at exit.
    except ValueError as error:
        raise SettingsError(f"--scheduler {address} is no address; give one like tcp://HOST:8786") from error
    try:
        client = dask.Client(address, set_as_default=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise SnisError(
            f"{address}: no Dask scheduler answers there; start one with 'dask scheduler', "
            "and give the address that it prints"
        ) from error

    with client:
        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        finished = dask.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                future = client.submit(attempt, job, task.absolute(), pure=False, priority=task.size)
                running[future] = task
                finished.add(future)

        submit(_IN_FLIGHT)
        for future in finished:
            task = running.pop(future)
            try:
                outcome = future.result()
            except dask.KilledWorker:
                outcome = failure(task.source, "every worker that tried it died; give them more memory")
            except Exception as error:
                raise SnisError(
                    f"{address}: the cluster failed ({type(error).__name__}); check that it is up and "
                    "has this version of snis, then resume with --skip-existing"
                ) from error
            submit(1)
            yield task, outcome
