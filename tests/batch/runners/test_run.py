import multiprocessing
import os
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from batch.runners.toy_jobs import behave_as_named

from snis_cli.batch.runners.run import Workers, run_worklist
from snis_cli.batch.task import Task
from snis_cli.batch.worklist import Worklist


def outcomes(sizes, jobs):
    tasks = tuple(Task(Path(name), Path(f"{name}.out"), size=size) for name, size in sizes.items())
    return run_worklist(Worklist(tasks, 0), behave_as_named, Workers(jobs))


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_crash_or_an_exception_fails_only_its_own_file(jobs):
    errors = {
        task.source.name: end.error for task, end in outcomes({"a": 4, "crash": 3, "raise": 2, "b": 1}, jobs)
    }
    assert sorted(os.listdir()) == ["a.out", "b.out"] and errors["a"] is errors["b"] is None
    assert errors["crash"].startswith("crash: its worker died")
    assert errors["raise"].startswith("raise: unexpected ZeroDivisionError (two lines)")


def test_the_largest_files_go_first():
    assert [task.source.name for task, _ in outcomes({"a": 1, "b": 3, "c": 2}, 1)] == ["b", "c", "a"]


@pytest.mark.parametrize(
    ("sizes", "threads"), [([5], [4]), ([5, 5], [2, 2]), ([5] * 5, [1] * 5), ([1000, 1, 1], [4, 1, 1])]
)
def test_spare_cores_become_threads(sizes, threads):
    list(outcomes({str(number): size for number, size in enumerate(sizes)}, 4))
    assert [int(Path(name).read_text()) for name in sorted(os.listdir())] == threads


def test_closing_the_run_stops_its_workers():
    run = outcomes(dict.fromkeys("abcdefgh", 1), 2)
    next(run)
    assert multiprocessing.active_children()
    run.close()
    assert not multiprocessing.active_children() and len(os.listdir()) <= 3


def test_workers_are_spawned_when_threads_make_a_fork_unsafe():
    finished = threading.Event()
    threading.Thread(target=finished.wait, daemon=True).start()
    try:
        run = outcomes({"a": 1, "b": 1}, 1)
        next(run)
        assert [type(child).__name__ for child in multiprocessing.active_children()] == ["SpawnProcess"]
        assert [end.status for _, end in run] == ["done"]
    finally:
        finished.set()


def test_a_crash_is_told_apart_where_sigchld_is_ignored():
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        ends = {task.source.name: end.status for task, end in outcomes({"crash": 3, "a": 2, "b": 1}, 1)}
    finally:
        signal.signal(signal.SIGCHLD, before)
    assert ends == {"crash": "failed", "a": "done", "b": "done"}


def test_windows_gets_at_most_61_workers(monkeypatch):
    from snis_cli.batch.runners import processes

    started = []

    class Idle:
        pipe = None

        def __init__(self, job):
            started.append(self)

        def start(self, task, threads):
            self.threads = threads

        def stop(self):
            pass

    def wait(pipes):
        raise TimeoutError

    monkeypatch.setattr(processes, "_Worker", Idle)
    monkeypatch.setattr(processes, "wait", wait)
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(TimeoutError):
        next(outcomes(dict.fromkeys(map(str, range(200)), 1), 128))
    assert len(started) == 61
