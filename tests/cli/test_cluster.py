import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from cli.harness import QUICK, SNIS, contents, free_port, refusal, running, snis, wait_until, write_noisy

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
