"""Run independent pieces of numerical work on threads, with results in a fixed order."""

import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from snis_cli.errors import SettingsError
from snis_cli.native.library import runnable
from snis_cli.quotas import usable_cores

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_BLAS_THREADING_SINGLE_THREADED = 1


def checked_jobs(jobs: int | None) -> int:
    """None stands for as many as this machine allows."""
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


def _set_threads(library: Any, count: int) -> None:
    """From 3.8, threadpoolctl lets only the thread that last set OpenBLAS's limit change it."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl does not know, if it can be limited: from macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            found = ctypes.CDLL("/System/Library/Frameworks/Accelerate.framework/Accelerate")
            return found if hasattr(found, "BLASSetThreading") else None
    return None


class _BlasLimit:
    """BLAS may have one limit for the whole process, so only the last thread out lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self, blas: Any) -> Iterator[None]:
        with self._lock:
            for library in blas.lib_controllers:
                if (before := library.num_threads) != 1:
                    _set_threads(library, 1)
                    self._limits.callback(_set_threads, library, before)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limits.close()


_blas_limit = _BlasLimit()
_limited_pools: ContextVar[tuple[Any, Any] | None] = ContextVar("limited_pools", default=None)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Our products are small, and BLAS rounds differently with each number of threads."""
    pools = _thread_pools(len(sys.modules))
    token = _limited_pools.set(pools)
    try:
        # OpenBLAS's AVX-512 product of a float32 matrix of five columns with a vector computes on unset
        # lanes of its stack. The result is right, but the flag may be raised; `run` checks for real NaN.
        with _limited(*pools), np.errstate(invalid="ignore"):
            yield
    finally:
        _limited_pools.reset(token)


@contextmanager
def _limited(blas: Any, openmp: Any) -> Iterator[None]:
    """OpenMP, Accelerate and MKL have a limit for each thread."""
    with _blas_limit.held(blas), openmp.limit(limits=1), ExitStack() as stack:
        if accelerate := _accelerate():
            stack.callback(accelerate.BLASSetThreading, accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_BLAS_THREADING_SINGLE_THREADED)
        yield


def _as_limited(work: Callable[[Piece], Result], piece: Piece) -> Result:
    """On another thread, with the limits of the one that handed it over."""
    with _limited(*pools) if (pools := _limited_pools.get()) else nullcontext():
        return work(piece)


def ordered_map(work: Callable[[Piece], Result], pieces: Iterable[Piece], jobs: int) -> Iterator[Result]:
    """`map` on `jobs` threads, holding only a few unconsumed results at a time."""
    if jobs <= 1:
        yield from map(work, pieces)
        return
    pool = ThreadPoolExecutor(jobs)
    running: deque[Future[Result]] = deque()
    try:
        for piece in pieces:
            running.append(pool.submit(copy_context().run, _as_limited, work, piece))
            if len(running) > 2 * jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
