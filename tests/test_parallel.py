"""BLAS is held to one thread, whichever thread asks and whoever set a limit before."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from snis_cli import parallel
from snis_cli.parallel import ordered_map, single_threaded_blas


def threads(piece=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_limit_that_another_thread_holds_is_overruled_and_given_back():
    def inside():
        with single_threaded_blas():
            return threads()

    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        assert other.submit(inside).result() == {1}
        assert threads() == {3}


def test_the_last_thread_out_gives_the_limit_back_though_another_set_it():
    first, second = single_threaded_blas(), single_threaded_blas()
    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == {3}
        with threadpool_limits(2):
            assert threads() == {2}


@pytest.fixture
def accelerate(monkeypatch):
    """As on macOS 15: a setting for each thread, of which 1 is single-threaded."""
    local = threading.local()
    framework = SimpleNamespace(
        BLASGetThreading=lambda: getattr(local, "mode", 0),
        BLASSetThreading=lambda mode: setattr(local, "mode", mode),
    )
    with monkeypatch.context() as mac:
        mac.setattr("sys.platform", "darwin")
        mac.setattr("ctypes.CDLL", lambda path: "Accelerate" in path and framework)
        parallel._accelerate.cache_clear()
        parallel._accelerate()
    yield framework
    parallel._accelerate.cache_clear()


def test_accelerate_is_held_to_one_thread_in_every_worker(accelerate):
    def modes(jobs):
        return set(ordered_map(lambda piece: accelerate.BLASGetThreading(), range(4), jobs))

    with single_threaded_blas():
        assert modes(1) == modes(2) == {1}
    assert modes(1) == modes(2) == {0}
