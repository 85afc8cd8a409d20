"""What the shell, a container or a job scheduler does to this process: signals, and closed streams."""

import errno
import gc
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal, Self

# `timeout` and SLURM send a signal twice, and the second must not cut the cleaning up short.
_SECONDS_TO_CLEAN_UP = 5


class Interruption:
    """Inside, SIGTERM and SIGHUP act as Ctrl-C does. One that is ignored, as under nohup, stays so."""

    def __enter__(self) -> Self:
        self.status, self._owner, self._deaf_until = 128 + signal.SIGINT, os.getpid(), 0.0
        self._taken = []
        for number in (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP")):
            if number and signal.getsignal(number) == signal.SIG_DFL:
                with suppress(ValueError):  # Only the main thread may.
                    signal.signal(number, self._interrupt)
                    self._taken.append(number)
        return self

    def __exit__(self, *exception: object) -> None:
        for number in self._taken:
            signal.signal(number, signal.SIG_DFL)

    def _interrupt(self, number: int, frame: object) -> None:
        if os.getpid() != self._owner:  # A fork just ends, and its parent cleans up.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        elif time.monotonic() > self._deaf_until:
            self.status, self._deaf_until = 128 + number, time.monotonic() + _SECONDS_TO_CLEAN_UP
            raise KeyboardInterrupt


@contextmanager
def importing() -> Iterator[None]:
    """Modules never become garbage. Looking for it among them takes a tenth of the time on one small file."""
    first = "numpy" not in sys.modules and gc.isenabled()
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


def open_closed_streams() -> None:
    """Else an image would be given such a descriptor, and a library's messages would be written into it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115 (for the life of the process)


def write(text: str, name: Literal["stdout", "stderr"]) -> None:
    """The work goes on when its reader has gone, but not when a report is lost to a full disk."""
    stream = getattr(sys, name)
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python would try again to write what it holds, as it exits.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # Windows calls a closed pipe EINVAL.
        if name == "stdout" and error.errno not in (errno.EPIPE, errno.EBADF, errno.EINVAL):
            raise
