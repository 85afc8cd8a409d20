"""Workers on a Dask cluster that sees the same files as this machine."""

import queue
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from itertools import islice
from typing import Any, TypeVar

from snis_cli.batch.identity import source_digest
from snis_cli.batch.task import ClusterError
from snis_cli.errors import SettingsError, SnisError

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Enough to keep the workers busy and let an adaptive cluster grow, while few results wait in memory.
_IN_FLIGHT_PER_THREAD = 4
_SECONDS_BETWEEN_CHECKS = 2.0
_PACKAGES = {"python": "Python", "dask": "Dask", "distributed": "Dask"}
_SNIS = "snis-cli"


class Scheduler:
    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self._client, self._address, self._say = client, address, say
        self._seen_paused: set[str] = set()
        self._checked: set[str] | None = None
        self._checked_at = 0.0
        self.threads = 1
        self._look_at_workers()

    def map(
        self, work: Callable[[Piece], Result], pieces: Iterable[Piece]
    ) -> Generator[tuple[Piece, Result | Exception], None, None]:
        """Each piece with its result or its fault, as they come.

        Dask repeats the work of a lost worker, but in the end gives up on all that was queued there.
        Each of those runs again alone, so that only a piece that itself kills workers is blamed.
        """
        from distributed import KilledWorker

        waiting = iter(pieces)
        running: dict[Any, tuple[Piece, bool]] = {}
        suspects: list[Piece] = []
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(piece: Piece, alone: bool) -> None:
            with _failures_explained(self._address):
                future = self._client.submit(_guarded, work, piece, pure=False)
            running[future] = piece, alone
            future.add_done_callback(finished.put)

        try:
            while True:
                if suspects and not running:
                    submit(suspects.pop(), alone=True)
                elif not suspects:
                    for piece in islice(waiting, max(0, _IN_FLIGHT_PER_THREAD * self.threads - len(running))):
                        submit(piece, alone=False)
                if not running:
                    return
                future = self._next(finished)
                piece, alone = running.pop(future)
                with _failures_explained(self._address):
                    try:
                        outcome = future.result()
                    except KilledWorker:
                        if not alone:
                            suspects.append(piece)
                            continue
                        outcome = SnisError("every worker that tried it died; give them more memory")
                    finally:
                        future.release()
                yield piece, outcome
        finally:
            for future in running:
                future.release()

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            if time.monotonic() - self._checked_at > _SECONDS_BETWEEN_CHECKS:
                self._look_at_workers()
            try:
                return finished.get(timeout=_SECONDS_BETWEEN_CHECKS)
            except queue.Empty:
                self._tell_of_pauses()

    def _tell_of_pauses(self) -> None:
        """Dask pauses a worker that is near its memory limit, and nothing may ever make it go on."""
        with _failures_explained(self._address):
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
        paused = {address for address, worker in workers.items() if worker.get("status") == "paused"}
        if new := sorted(paused - self._seen_paused):
            more = f" and {len(new) - 1} more" * (len(new) > 1)
            self._say(
                f"waiting for the worker {new[0]}{more}, paused for lack of memory; "
                "restart it with a higher --memory-limit or fewer --nthreads"
            )
        self._seen_paused |= paused

    def _look_at_workers(self) -> None:
        """Count them, and check those that are new: with other versions, work hangs or gives other pixels."""
        with _failures_explained(self._address):
            threads = self._client.nthreads()
            if self._checked is None or set(threads) - self._checked:
                self._check_versions()
        self._checked, self._checked_at = set(threads), time.monotonic()
        self.threads = max(sum(threads.values()), 1)

    def _check_versions(self) -> None:
        found = self._client.get_versions()
        ours = _versions(found["client"])
        places = {f"the worker {address}": each for address, each in found["workers"].items()}
        for place, versions in {"the scheduler": found["scheduler"], **places}.items():
            for package, theirs in _versions(versions).items():
                self._require(place, _PACKAGES[package], theirs, ours[package])
        # Only now is it safe to send code: first the standard library's, then our own.
        try:
            installed = {"the scheduler": self._client.run_on_scheduler(version, _SNIS)}
        except PackageNotFoundError:
            installed = {"the scheduler": None}
        for address, each in self._client.run(version, _SNIS, on_error="return").items():
            if not isinstance(each, OSError):  # That worker has just left.
                installed[f"the worker {address}"] = each if isinstance(each, str) else None
        for place, theirs in installed.items():
            self._require(place, "snis", theirs, version(_SNIS))
        for address, digest in self._client.run(source_digest, on_error="return").items():
            if digest != source_digest() and not isinstance(digest, OSError):
                raise ClusterError(
                    f"{self._address}: the worker {address} has another build of snis; "
                    "install the same version everywhere"
                )

    def _require(self, place: str, name: str, theirs: str | None, ours: str | None) -> None:
        if theirs != ours:
            raise ClusterError(
                f"{self._address}: {place} has {f'{name} {theirs}' if theirs else f'no {name}'} "
                f"and this machine has {ours}; install the same version everywhere"
            )


def _versions(found: dict[str, Any]) -> dict[str, str | None]:
    versions = {package: found["packages"].get(package) for package in _PACKAGES}
    return versions | {"python": ".".join(str(versions["python"]).split(".")[:2])}


def _guarded(work: Callable[[Piece], Result], piece: Piece) -> Result | Exception:
    """A fault of the work travels as a result, so that whatever Dask raises is the cluster's own."""
    try:
        return work(piece)
    except Exception as error:
        return error


@contextmanager
def _failures_explained(address: str) -> Iterator[None]:
    try:
        yield
    except SnisError:
        raise
    except Exception as error:
        raise ClusterError(
            f"{address}: the cluster failed ({type(error).__name__}); check that it is up and "
            "has this version of snis, then resume with --skip-existing"
        ) from error


@contextmanager
def connect(address: str, say: Callable[[str], None]) -> Iterator[Scheduler]:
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
        yield Scheduler(client, address, say)
