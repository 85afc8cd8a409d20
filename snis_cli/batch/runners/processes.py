"""Worker processes on this machine.

The standard pools do not fit: when one worker dies they hang or fail every pending file, and their
workers outlive a killed parent.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from snis_cli.atomic import clear_leftovers
from snis_cli.batch.task import Job, Outcome, Task, Watch, attempt, failure
from snis_cli.forking import IDLE_THREAD, can_fork

_SECONDS_BETWEEN_REPORTS = 0.2
# Windows waits on at most 63 handles, some of which are Python's. Further jobs become threads.
_MOST_ON_WINDOWS = 61
_INTERRUPTS = {getattr(signal, name, signal.SIGINT) for name in ("SIGINT", "SIGTERM", "SIGHUP")}


def run_in_processes(
    tasks: Sequence[Task], job: Job, jobs: int, watch: Watch
) -> Iterator[tuple[Task, Outcome]]:
    """Run the tasks in order on up to `jobs` processes. A worker that dies fails only its own file."""
    waiting = deque(tasks)
    total_size = sum(task.size for task in tasks) or 1
    workers: list[_Worker] = []
    most = min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
    _let_children_be_collected()

    def start_next(worker: _Worker) -> None:
        task = waiting.popleft()
        # A file gets its share of the cores, which exceeds one if files are few or it dwarfs the rest.
        worker.start(task, threads=max(1, round(jobs * task.size / total_size)))

    try:
        while waiting or workers:
            while waiting and len(workers) < most:
                with _interrupts_held():
                    workers.append(_Worker(job))
                start_next(workers[-1])
            ready = wait([worker.pipe for worker in workers])
            for worker in [worker for worker in workers if worker.pipe in ready]:
                if not (finished := worker.receive(watch)):
                    continue
                if waiting and worker.process.is_alive():
                    start_next(worker)
                else:
                    worker.stop()
                    workers.remove(worker)
                yield finished
    finally:
        with _interrupts_held():
            for worker in workers:
                worker.stop()


def _let_children_be_collected() -> None:
    """An ignored SIGCHLD is inherited, and makes multiprocessing take a dead worker for a live one."""
    if sys.platform != "win32" and signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
        with suppress(ValueError):  # Only the main thread may.
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)


class _Worker:
    def __init__(self, job: Job) -> None:
        # A fork shares the open index and starts at once, but is safe only on Linux and without threads.
        context = multiprocessing.get_context("fork") if can_fork() else multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(job, theirs), daemon=True)
        self.process.start()
        theirs.close()
        self._task: Task | None = None

    def start(self, task: Task, threads: int) -> None:
        self._task = task
        with suppress(OSError):  # If the worker has died, `receive` reports it.
            self.pipe.send((task, threads))

    def receive(self, watch: Watch) -> tuple[Task, Outcome] | None:
        """The task with its outcome, unless the worker only says how far it has come."""
        task = self._task
        assert task is not None
        try:
            outcome: Outcome | float = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            code = self.process.exitcode or 0
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            return task, failure(task.source, f"its worker died ({cause}); if memory ran out, lower --jobs")
        if not isinstance(outcome, Outcome):
            watch(task, outcome)
            return None
        self._task = None
        return task, outcome

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()
        for output in self._task.outputs if self._task else ():
            clear_leftovers(Path(os.path.realpath(output)).parent)


def _serve(job: Job, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent answers it.
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)
    threading.Thread(target=_exit_with_parent, name=IDLE_THREAD, daemon=True).start()
    reported = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal reported
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
            reported = time.monotonic()
            pipe.send(done / total)

    with suppress(EOFError, OSError):
        while True:
            task, threads = pipe.recv()
            pipe.send(attempt(job, task, threads, report))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C and its like, which would leave a half-started worker to print a traceback."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
