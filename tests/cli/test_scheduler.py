import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zarr
from batch.runners.toy_jobs import behave_as_named
from cli.harness import (
    QUICK,
    SNIS,
    clean,
    contents,
    free_port,
    noisy,
    read,
    refusal,
    running,
    snis,
    wait_until,
    write,
    write_noisy,
)
from numpy.testing import assert_array_equal

from snis_cli.batch.runners.run import Workers, run_worklist
from snis_cli.batch.task import Task
from snis_cli.batch.worklist import Worklist

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
DASK = [sys.executable, "-m", "dask"]


def test_a_cluster_that_loses_a_worker_gives_the_local_pixels():
    write_noisy("in", 30)
    Path("in/empty.png").touch()
    snis(f"restore in -o local {QUICK}", status=1)
    Path("elsewhere").mkdir()
    port = str(free_port())
    address = f"tcp://127.0.0.1:{port}"

    def times_opened():
        from snis_cli.batch.shared_index import _open

        return _open.cache_info().misses

    with ExitStack() as stack:
        stack.enter_context(running([*DASK, "scheduler", "--port", port, *LOOPBACK]))
        worker = [*DASK, "worker", address, "--nthreads", "2", "--no-nanny", *LOOPBACK]
        doomed = stack.enter_context(running(worker, cwd="elsewhere"))
        words = f"restore in -o out --scheduler {address} {QUICK}".split()
        batch = stack.enter_context(running([*SNIS, *words], stderr=subprocess.PIPE, text=True))
        wait_until(lambda: any(Path("out").glob("[!.]*")))
        doomed.kill()
        doomed.wait()
        assert len(os.listdir("out")) < 30
        stack.enter_context(running(worker, cwd="elsewhere"))
        _, messages = batch.communicate(timeout=120)
        with distributed.Client(address) as client:
            assert list(client.run(times_opened).values()) == [1]

    assert batch.returncode == 1 and "30 files restored" in messages and "empty.png" in messages
    assert contents("out") == contents("local")


@contextmanager
def scheduler(**environment):
    port = str(free_port())
    with running([*DASK, "scheduler", "--port", port, *LOOPBACK], env=os.environ | environment):
        yield f"tcp://127.0.0.1:{port}"


def worker(address, **environment):
    command = [*DASK, "worker", address, "--nthreads", "1", "--no-nanny", *LOOPBACK]
    return running(command, env=os.environ | environment)


def test_a_sequence_and_its_report_come_from_a_cluster_as_from_here():
    for at in range(22):
        write(
            f"short/f{at}.png", clean() // 2 + np.random.default_rng(at).integers(0, 69, (32, 40), np.uint8)
        )
    for at in range(2):  # So wide that one excerpt is shared out.
        write(f"wide/f{at}.png", np.tile(noisy(at)[:12], (1, 40)))
    with scheduler() as address, worker(address):
        for name in ("short", "wide"):
            words = f"restore {name} --sequence --json {QUICK} -o"
            here = snis(f"{words} local/{name}").records
            there = snis(f"{words} out/{name} --scheduler {address} --report {name}.html").records
            measures = [{line["input"]: line["measures"] for line in lines} for lines in (here, there)]
            assert measures[0] == measures[1]
            assert Path(f"{name}.html").read_text().count("<img") == 3 * len(here)
    assert contents("out") == contents("local")


def test_one_image_is_shared_and_survives_a_killed_worker_and_a_killed_client():
    write("wide.tif", np.tile(noisy(), (1, 400)))
    snis(f"restore wide.tif -o local.tif --uncertainty local-sd.tif {QUICK}")

    write("movie.tif", clean() + np.random.default_rng(0).normal(0, 20, (22, 32, 40)).astype(np.float32))
    snis(f"restore movie.tif -o local-movie.tif {QUICK}")

    def chunks():
        paths = (path for path in Path().glob(".snis-*/0/c/0/*") if path.name.isdigit())
        return {path.name: path.stat().st_mtime_ns for path in paths}

    with scheduler() as address, ExitStack() as stack:
        words = f"restore wide.tif --scheduler {address} {QUICK}"
        doomed = stack.enter_context(worker(address))
        with running([*SNIS, *words.split(), "-o", "out.zarr"]):
            wait_until(lambda: len(chunks()) >= 2)
            doomed.kill()
            doomed.wait()
            before = len(chunks())
            stack.enter_context(worker(address))
            wait_until(lambda: len(chunks()) > before)
        finished = chunks()
        assert len(finished) < 21 and not Path("out.zarr").exists()
        snis(f"{words} -o out.zarr")
        snis(f"restore movie.tif -o movie.zarr --scheduler {address} {QUICK}")
        snis(f"{words} -o out.tif --uncertainty out-sd.tif")

    assert_array_equal(zarr.open_group("out.zarr")["0"][:], read("local.tif"))
    assert {name: Path("out.zarr/0/c/0", name).stat().st_mtime_ns for name in finished} == finished
    assert_array_equal(read("out.tif"), read("local.tif"))
    assert_array_equal(read("out-sd.tif"), read("local-sd.tif"))
    assert_array_equal(zarr.open_group("movie.zarr")["0"][:], read("local-movie.tif"))
    assert not any(Path().glob(".snis-*"))


def test_only_the_file_that_kills_workers_is_blamed():
    def has_started(dask_worker):
        return dask_worker.status.name == "running"

    tasks = tuple(
        Task(Path(name), Path(f"{name}.out"), size=size) for size, name in enumerate(["a", "b", "crash"])
    )
    importable = {"PYTHONPATH": os.pathsep.join(sys.path)}
    with (
        scheduler(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0", **importable) as address,
        running(
            [*DASK, "worker", address, "--nthreads", "1", *LOOPBACK], env=os.environ | importable
        ) as nanny,
    ):
        # A nanny whose worker dies while it is still starting gives up, and then no worker ever comes.
        with distributed.Client(address) as client:
            client.wait_for_workers(1, timeout=60)
            wait_until(lambda: all(client.run(has_started, nanny=True).values()))
        ends = run_worklist(Worklist(tasks, 0), behave_as_named, Workers(scheduler=address))
        errors = {task.source.name: end.error for task, end in ends}
        nanny.terminate()
        nanny.wait()
    assert errors == {
        "a": None,
        "b": None,
        "crash": "crash: every worker that tried it died; give them more memory",
    }


def test_a_worker_that_is_paused_for_memory_is_named_once():
    write_noisy("in", 1)
    limits = {f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}": "False" for name in ("TARGET", "SPILL")}

    def make_room(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1.0

    with (
        scheduler() as address,
        worker(address, DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE="0.0001", **limits),
        distributed.Client(address) as client,
    ):
        wait_until(
            lambda: [each["status"] for each in client.scheduler_info()["workers"].values()] == ["paused"]
        )
        words = f"restore in -o out --scheduler {address} {QUICK}".split()
        with running([*SNIS, *words], stderr=subprocess.PIPE, text=True) as batch:
            line = next(line for line in batch.stderr if "paused" in line)
            (paused,) = client.run(make_room)
            rest = batch.stderr.read()
    assert paused in line and "--memory-limit" in line
    assert "1 file restored" in rest and "paused" not in rest


def test_a_worker_with_another_version_is_one_line():
    write_noisy("in", 1)
    Path("old/snis_cli-0.0.1.dist-info").mkdir(parents=True)
    Path("old/snis_cli-0.0.1.dist-info/METADATA").write_text("Name: snis-cli\nVersion: 0.0.1\n")
    with (
        scheduler() as address,
        worker(address, PYTHONPATH=os.pathsep.join([os.path.abspath("old"), *sys.path])),
    ):
        with distributed.Client(address) as client:
            client.wait_for_workers(1)
        line = refusal(f"restore in -o out --quiet --scheduler {address} {QUICK}", status=1)
    assert "has snis 0.0.1" in line and not Path("out").exists()


def test_a_scheduler_that_does_not_answer_is_one_line():
    import dask

    write_noisy("in", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        line = refusal(f"restore in -o out --quiet --scheduler {address} {QUICK}", status=1)
    assert address in line and "dask scheduler" in line


def test_a_malformed_address_is_a_usage_error():
    write_noisy("in", 1)
    assert "--scheduler" in refusal(f"restore in -o out --quiet --scheduler tcp://127.0.0.1:port {QUICK}")
