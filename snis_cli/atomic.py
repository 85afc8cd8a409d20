"""Write a file aside and rename it, so that a final name never holds a partial file."""

import os
import re
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO

from snis_cli.errors import SnisError

_PARTIAL = re.compile(r"\.snis-(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]+\.partial")
# Nothing tells whether a writer on another machine is alive, except that its file stays untouched.
_ABANDONED_AFTER_SECONDS = 7 * 24 * 3600
_STORE_MARKS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")


def is_store(path: Path) -> bool:
    """Whether `path` is a folder that counts as one file: a Zarr hierarchy. No other is ever replaced."""
    return any(os.path.isfile(path / mark) for mark in _STORE_MARKS)


@contextmanager
def written_aside(final: Path, *, resume: str | None = None) -> Iterator[Path]:
    """Yield a hidden path beside `final`; the file or store made there becomes `final` if the block succeeds.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    With `resume`, what is unfinished stays, for a later call with the same text to find.
    """
    target = Path(os.path.realpath(final))
    if target.suffix.lower() == ".zarr" and target.exists() and not is_store(target):
        if not target.is_dir() or os.listdir(target):
            raise SnisError(f"{final} exists and is no Zarr store; choose another name for the output")
    elif target.exists() and not (target.is_file() or is_store(target)):
        raise SnisError(f"{final} is not an ordinary file; choose another name for the output")
    _clear_leftovers_once(target.parent)
    shared = os.name == "posix" and (resume is not None or target.suffix.lower() == ".zarr")
    with _alone(target, final) if shared else nullcontext(), _renamed(target, resume) as aside:
        yield aside


@contextmanager
def _alone(target: Path, final: Path) -> Iterator[None]:
    """Two runs would share or delete each other's chunks. The system frees the lock however a run ends."""
    lock = target.with_name(f".snis-{zlib.crc32(os.fsencode(target.name)):08x}.lock")
    with lock.open("ab") as file:
        if not _locked(file, lock):
            raise SnisError(f"{final}: another run is writing it; wait for that, or choose another name")
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


def _locked(file: BinaryIO, path: Path) -> bool:
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), path.stat())  # Its last holder may just have left.
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:
        return True  # Some file systems have no locks.


@contextmanager
def _renamed(target: Path, resume: str | None) -> Iterator[Path]:
    aside = _partial_beside(target) if resume is None else _unfinished_beside(target, resume)
    try:
        # What it replaces may be private. Whoever opened it now could go on reading after a chmod.
        if target.is_dir():
            aside.mkdir(0o700, exist_ok=True)
        elif target.exists():
            aside.touch(0o600)
        yield aside
        _sync(aside)
        # There may be no earlier file, and some file systems have no permissions.
        with suppress(OSError):
            aside.chmod(stat.S_IMODE(target.stat().st_mode))
        _replace(aside, target)
    finally:
        if resume is None:
            _remove(aside)
        else:
            with suppress(OSError):
                aside.rmdir()  # Only if nothing was begun.


def _partial_beside(target: Path) -> Path:
    return target.with_name(f".snis-{_machine()}-{os.getpid()}-{os.urandom(6).hex()}.partial")


def _unfinished_beside(target: Path, resume: str) -> Path:
    """What was begun for `target` from other inputs or settings is of no use any more."""
    import hashlib

    name, work = (hashlib.sha256(os.fsencode(text)).hexdigest()[:16] for text in (target.name, resume))
    aside = target.with_name(f".snis-{name}-{work}.unfinished")
    for other in set(target.parent.glob(f".snis-{name}-*.unfinished")) - {aside}:
        _remove(other)
    return aside


def _sync(path: Path) -> None:
    if path.is_dir():
        for entry in path.iterdir():
            _sync(entry)
    else:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _replace(aside: Path, target: Path) -> None:
    """A folder cannot be renamed over another, so for a moment there is neither."""
    if not target.is_dir():
        os.replace(aside, target)
        return
    earlier = _partial_beside(target)
    os.rename(target, earlier)
    try:
        os.rename(aside, target)
    except BaseException:
        os.rename(earlier, target)
        raise
    _remove(earlier)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_symlink() or not path.is_dir():
            path.unlink()
            return
        import shutil

        for mark in _STORE_MARKS:  # First, so that half of a store does not open as a whole one.
            (path / mark).unlink(missing_ok=True)
        shutil.rmtree(path)


def clear_leftovers(folder: Path) -> None:
    """Delete the partial files of killed runs, but not those that other runs are still writing."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if match := _PARTIAL.fullmatch(entry.name):
                with suppress(OSError):
                    killed = match["machine"] == _machine() and not _is_running(int(match["pid"]))
                    if killed or time.time() - entry.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                        _remove(Path(entry.path))


# Listing a folder before each of its files is written would take quadratic time.
_clear_leftovers_once = cache(clear_leftovers)


@cache
def _machine() -> str:
    """A tag shared by the processes that can see each other's ids: one host, one container."""
    if os.name != "posix":
        return "0" * 8
    place = os.uname().nodename
    with suppress(OSError):
        place += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(place)):08x}"


def _is_running(pid: int) -> bool:
    if os.name != "posix":
        return True  # On Windows the probe below would end the process.
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with suppress(OSError):
        # In a container nobody may collect a killed orphan, which then stays listed as a zombie.
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2][:1] != b"Z"
    return True
