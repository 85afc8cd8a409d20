"""One file's work and what came of it: the same for a local run, a shard and a cluster."""

import os
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from snis_cli.batch.explain import explain
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError, SnisError

Progress = Callable[[int, int], None]


@dataclass(frozen=True, slots=True)
class Excerpt:
    """Some frames of a sequence, which are restored together."""

    numbers: range  # of the whole sequence
    kept: range
    frames: dict[int, "Task"]  # those, and all the others that their result depends on


@dataclass(frozen=True, slots=True)
class Task:
    """The paths for one input. It holds no pixels, so it is cheap to send to a worker."""

    source: Path
    output: Path
    extras: dict[str, Path] = field(default_factory=dict)  # further outputs, by their flag's name
    mask: Path | None = None
    size: int = 0
    keep: frozenset[Path] = frozenset()  # outputs that exist and must be left as they are
    problem: str | None = None
    psf: Path | None = None
    excerpt: Excerpt | None = None  # With one, the task stands for several files, and is named by the first.

    @property
    def files(self) -> tuple["Task", ...]:
        return tuple(self.excerpt.frames[at] for at in self.excerpt.kept) if self.excerpt else (self,)

    @property
    def outputs(self) -> tuple[Path, ...]:
        return tuple(path for file in self.files for path in (file.output, *file.extras.values()))

    def with_frames(self, change: Callable[["Task"], "Task"]) -> "Task":
        if not self.excerpt:
            return self
        frames = {at: change(frame) for at, frame in self.excerpt.frames.items()}
        return replace(self, excerpt=replace(self.excerpt, frames=frames))

    def due(self, flag: str) -> Path | None:
        """The further output that `flag` asked for, unless it is there already."""
        path = self.extras.get(flag)
        return None if path in self.keep else path

    def absolute(self) -> "Task":
        """The same task for a worker with another working directory."""
        return replace(
            self.with_frames(Task.absolute),
            source=self.source.absolute(),
            output=self.output.absolute(),
            extras={flag: path.absolute() for flag, path in self.extras.items()},
            mask=self.mask and self.mask.absolute(),
            psf=self.psf and self.psf.absolute(),
            keep=frozenset(path.absolute() for path in self.keep),
        )


@dataclass(frozen=True)
class Outcome:
    status: Literal["done", "skipped", "failed"] = "done"
    seconds: float = 0.0
    noises: tuple[Noise, ...] = ()  # one for each plane
    plans: tuple[dict[str, Any], ...] = ()  # likewise
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error: str | None = None
    trace: str | None = None
    bad_settings: bool = False
    changed: bool | None = None  # whether restoring moved any pixel
    confidence: float | None = None  # in the first plane's estimated noise
    blur: float | None = None  # of the first plane, if it was estimated
    measures: dict[str, float | None] | None = None  # of what was removed
    means: tuple[tuple[float, float] | None, ...] = ()  # of each plane, before and after
    place: tuple[int, int, int] | None = None  # the most doubtful: its plane, row and column
    factor: float | None = None  # by which that plane was rescaled
    parts: tuple["Outcome", ...] = ()  # of an excerpt, one for each file

    def by_file(self, task: Task) -> list[tuple[Task, "Outcome"]]:
        """The frames of an excerpt share its time, and a fault of the whole."""
        parts = self.parts or (self,) * len(task.files)
        seconds = self.seconds / len(parts)
        return [(file, replace(part, seconds=seconds)) for file, part in zip(task.files, parts, strict=True)]


# A job does one task, given a number of threads and somewhere to report progress.
Job = Callable[[Task, int, Progress | None], Outcome]
# Told what share of a task is done.
Watch = Callable[[Task, float], None]


class ClusterError(SnisError):
    """A fault of the whole cluster, which ends the batch instead of failing one file."""


def attempt(job: Job, task: Task, threads: int = 1, progress: Progress | None = None) -> Outcome:
    """Run one task. Whatever goes wrong fails this file alone."""
    start = time.perf_counter()
    try:
        outcome = job(task, threads, progress)
    except ClusterError:
        raise
    except Exception as error:
        outcome = failure(task.source, error)
    return replace(outcome, seconds=time.perf_counter() - start)


def failure(source: Path, error: BaseException | str) -> Outcome:
    """The outcome of a file that failed, with a message that names it."""
    message = error if isinstance(error, str) else explain(error)
    return Outcome(
        "failed",
        error=message if message.startswith(f"{source}:") else f"{source}: {message}",
        trace=None if isinstance(error, str) else "".join(traceback.format_exception(error)),
        bad_settings=isinstance(error, SettingsError),
    )


def make_folder_for(output: Path) -> None:
    """Create the folder of `output`, and fail now if nothing could be written there later."""
    folder = Path(os.path.realpath(output)).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SnisError(f"cannot create {output.parent} ({error.strerror}); choose another output") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise SnisError(f"cannot write in {output.parent}; check its permissions, or choose another output")
