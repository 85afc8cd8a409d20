"""Run independent pieces of numerical work on threads, with results in a fixed order."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from snis_cli.errors import SettingsError
from snis_cli.native.library import runnable

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def checked_jobs(jobs: int | None) -> int:
    """None stands for all the cores."""
    if jobs is not None and jobs < 1:
        raise SettingsError(f"--jobs {jobs} is out of range; give 1 or more")
    return jobs or usable_cores()


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> tuple[Any, Any]:
    """BLAS and OpenMP. The search is slow, and only an import can have brought another library."""
    # The search holds the loader's lock and wants the GIL. Another thread that loaded our C meanwhile would
    # hold the GIL and want that lock, so it is loaded first.
    runnable()
    found = ThreadpoolController()
    return found.select(user_api="blas"), found.select(user_api="openmp")


class _BlasLimit:
    """BLAS has one limit for the whole process: the first thread in sets it, the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self, blas: Any) -> Iterator[None]:
        with self._lock:
            if any(library.num_threads != 1 for library in blas.lib_controllers):
                self._limits.enter_context(blas.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limits.close()


_blas_limit = _BlasLimit()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Our products are small, and BLAS rounds differently with each number of threads."""
    blas, openmp = _thread_pools(len(sys.modules))
    # OpenBLAS's AVX-512 product of a float32 matrix of five columns with a vector computes on unset lanes
    # of its stack. The result is right, but the flag may be raised; `run` checks for real NaN.
    # OpenMP has a limit for each thread.
    with _blas_limit.held(blas), openmp.limit(limits=1), np.errstate(invalid="ignore"):
        yield


def ordered_map(work: Callable[[Piece], Result], pieces: Iterable[Piece], jobs: int) -> Iterator[Result]:
    """`map` on `jobs` threads, holding only a few unconsumed results at a time."""
    if jobs <= 1:
        yield from map(work, pieces)
        return
    pool = ThreadPoolExecutor(jobs)
    running: deque[Future[Result]] = deque()
    try:
        for piece in pieces:
            running.append(pool.submit(copy_context().run, work, piece))
            if len(running) > 2 * jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
