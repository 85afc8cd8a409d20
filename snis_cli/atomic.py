"""Write a file aside and rename it, so that a final name never holds a partial file."""

import os
import re
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from snis_cli.errors import SnisError

_PARTIAL = re.compile(r"\.snis-(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]+\.partial")
# Nothing tells whether a writer on another machine is alive, except that its file stays untouched.
_ABANDONED_AFTER_SECONDS = 7 * 24 * 3600


@contextmanager
def written_aside(final: Path) -> Iterator[Path]:
    """Yield a hidden path beside `final`; it becomes `final` if the block succeeds.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(final))
    if target.exists() and not target.is_file():
        raise SnisError(f"{final} is not an ordinary file; choose another name for the output")
    _clear_leftovers_once(target.parent)
    aside = target.with_name(f".snis-{_machine()}-{os.getpid()}-{os.urandom(6).hex()}.partial")
    try:
        yield aside
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        # There may be no earlier file, and some file systems have no permissions.
        with suppress(OSError):
            aside.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(aside, target)
    finally:
        with suppress(OSError):
            aside.unlink()


def clear_leftovers(folder: Path) -> None:
    """Delete the partial files of killed runs, but not those that other runs are still writing."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if match := _PARTIAL.fullmatch(entry.name):
                with suppress(OSError):
                    killed = match["machine"] == _machine() and not _is_running(int(match["pid"]))
                    if killed or time.time() - entry.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                        os.unlink(entry.path)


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
