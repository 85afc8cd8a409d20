"""Decide which input becomes which output, and refuse a batch that would lose anything."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from snis_cli.atomic import is_store
from snis_cli.batch.partners import Partners, ends_in_number, stem
from snis_cli.batch.sources import Source, Unread, find_images, is_searched
from snis_cli.batch.task import Task
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile.registry import BY_EXTENSION, FORMATS, ZARR

Existing = Literal["refuse", "overwrite", "skip"]


@dataclass(frozen=True)
class Destination:
    """Where one kind of output goes."""

    flag: str
    typed: str  # as the user wrote it, because a trailing slash says "folder"
    suffix: str | None = None  # of the files in a folder; None keeps each input's own
    dtype: str | None = None  # if known without opening the inputs

    @property
    def path(self) -> Path:
        return Path(self.typed)


@dataclass(frozen=True)
class Request:
    inputs: Sequence[Path]
    output: Destination
    extras: Sequence[Destination] = ()
    mask: Path | None = None
    also_read: Sequence[Path] = ()  # such as the index: never to be written to
    existing: Existing = "refuse"
    shard: tuple[int, int] = (1, 1)
    psf: Path | None = None
    sequence: bool = False
    report: Path | None = None


@dataclass(frozen=True)
class Worklist:
    tasks: tuple[Task, ...]
    passed_over: int
    unread: tuple[Unread, ...] = ()
    report: Path | None = None  # of this shard


def list_work(request: Request) -> Worklist:
    """List every output without opening an image or writing anything."""
    destinations = [request.output, *request.extras]
    _refuse_unknown_format(request)
    one_file = len(request.inputs) == 1 and not is_searched(request.inputs[0])
    folders = [place for place in destinations if _is_folder(place, one_file)]
    for place in destinations:
        _refuse_unfit_format(place, place.suffix if place in folders else place.path.suffix.lower(), request)
    _refuse_writing_among_inputs(request.inputs, folders)
    given = {role: path for role, path in (("mask", request.mask), ("psf", request.psf)) if path}
    found = find_images(request.inputs, avoid=[*(place.path for place in folders), *given.values()])
    sources = found.sources
    partners = {role: Partners(path, sources, role) for role, path in given.items()}

    stems = Counter(stem(source.name) for source in sources)

    def output_of(source: Source, place: Destination) -> Path:
        if place not in folders:
            return place.path
        if place.suffix is None:
            return place.path / source.name
        # Results must have predictable names, but the extras of a.png and a.tif need only differ.
        may_differ = place is not request.output or ends_in_number(source.name)
        ambiguous = may_differ and stems[stem(source.name)] > 1
        return place.path / f"{source.name if ambiguous else stem(source.name)}{place.suffix}"

    tasks = []
    for source in sources:
        extras = {place.flag: output_of(source, place) for place in request.extras}
        output = output_of(source, request.output)
        task = Task(source.path, output, extras, size=source.size, problem=source.problem)
        tasks.append(task if task.problem else _with_partners(task, source, partners))

    # These look at the whole batch, so that no shard starts on one that another shard would refuse.
    _refuse_collisions(tasks)
    read = [*(source.path for source in sources), *request.also_read]
    read += [path for each in partners.values() for path in each.paths]
    written = [output for task in tasks for output in task.outputs]
    report = _report_of(request)
    written += [report] if report else []
    refuse_replacing(read, written)
    _refuse_nesting(read, written)

    if request.sequence:
        from snis_cli.batch.sequences import as_excerpts

        tasks = list(as_excerpts(tasks))
    number, shards = request.shard
    tasks = sorted(tasks, key=lambda task: task.output.parts)[number - 1 :: shards]
    if request.existing == "skip":
        tasks = [_resumed(task.with_frames(_resumed)) for task in tasks]
        tasks = [_reviewed(task, report) for task in tasks] if report else tasks
    elif request.existing == "refuse":
        _refuse_existing(tasks, named={place.path for place in destinations})
    unread = found.unread[number - 1 :: shards]
    return Worklist(tuple(tasks), found.passed_over - len(found.unread), unread, report)


def _resumed(task: Task) -> Task:
    return replace(task, keep=frozenset(filter(_is_written, task.outputs)))


def _reviewed(task: Task, report: Path) -> Task:
    """Of a file that is done, its part of the report is still due."""
    if task.excerpt:
        return task.with_frames(lambda frame: _reviewed(frame, report))
    done = task.keep.issuperset(task.outputs)
    return replace(task, extras=task.extras | {"report": report}) if done else task


def _report_of(request: Request) -> Path | None:
    report, (number, shards) = request.report, request.shard
    if report and (report.suffix.lower() not in (".html", ".htm") or os.path.isdir(report)):
        raise SettingsError(f"--report {report} is not a page's name; give one such as report.html")
    return report.with_stem(f"{report.stem}-{number}-of-{shards}") if report and shards > 1 else report


def refuse_replacing(read: Iterable[Path], written: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, through links too."""
    inputs = {identity: path for path in read if (identity := _identity(path))}
    for output in written:
        if (identity := _identity(output)) and identity in inputs:
            raise SettingsError(f"{output} would replace the input {inputs[identity]}; choose another output")


def _refuse_nesting(read: Sequence[Path], written: Sequence[Path]) -> None:
    """An OME-Zarr is read and replaced as a whole, with all that lies in it."""
    for outer, inner in ((read, written), (written, [*read, *written])):
        stores = {
            os.path.realpath(path): path
            for path in outer
            if path.suffix.lower() in ZARR.extensions or is_store(path)
        }
        for path in inner if stores else ():
            for parent in map(str, Path(os.path.realpath(path)).parents):
                if parent in stores:
                    raise SettingsError(
                        f"{path} lies inside the image {stores[parent]}; choose another output"
                    )


def _is_written(output: Path) -> bool:
    return os.path.isfile(output) or is_store(output)


def _identity(path: Path) -> tuple[int, int] | str | None:
    real = os.path.realpath(path)  # Also sees through "new/../a.png" before "new" exists.
    try:
        status = os.stat(real)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else real  # Some network disks have no numbers.


def _is_folder(place: Destination, one_file: bool) -> bool:
    if not place.typed:
        raise SettingsError(f"--{place.flag} is empty; give a file or a folder")
    if place.typed == "-":
        raise SettingsError(
            f"--{place.flag} -: images are not written to standard output; give a file or a folder"
        )
    if is_searched(place.path):
        return True
    # A shell completes the name of an OME-Zarr with a slash.
    slash = place.typed.endswith(("/", os.sep)) and place.path.suffix.lower() not in ZARR.extensions
    exists = os.path.exists(place.path)
    if one_file and not slash and (place.path.suffix or exists):
        if place.flag == "output" and place.suffix not in (None, place.path.suffix.lower()):
            raise SettingsError(f"--format contradicts the extension of {place.typed}; leave --format out")
        return False
    if exists or (not slash and place.path.suffix.lower() in BY_EXTENSION):
        raise SettingsError(f"--{place.flag} {place.typed} names a file, but these inputs need a folder")
    return True


def _refuse_unknown_format(request: Request) -> None:
    suffix = request.output.suffix
    if suffix not in (None, *BY_EXTENSION, request.inputs[0].suffix.lower()):
        known = ", ".join(each.extensions[0][1:] for each in FORMATS)
        raise SettingsError(f"--format {str(suffix)[1:]} names no image format; give one of {known}")


def _refuse_unfit_format(place: Destination, suffix: str | None, request: Request) -> None:
    # An image with an odd extension is written back in the format of its content.
    if suffix is None or (place is request.output and suffix == request.inputs[0].suffix.lower()):
        return
    if suffix not in BY_EXTENSION:
        raise SettingsError(
            f"--{place.flag} {place.typed}: '{suffix}' names no image format; "
            "use .png, .tif or the like, or end a folder's name with /"
        )
    target = BY_EXTENSION[suffix]
    if place.dtype and target.dtypes and place.dtype not in target.dtypes:
        raise SettingsError(
            f"--{place.flag} {place.typed}: {target.name} cannot hold {place.dtype} samples; use .tif"
        )


def _refuse_writing_among_inputs(inputs: Sequence[Path], folders: Sequence[Destination]) -> None:
    searched = {os.path.realpath(path) for path in inputs if os.path.isdir(path)}
    for place in folders:
        if os.path.realpath(place.path) in searched:
            raise SettingsError(f"--{place.flag} {place.typed} is also an input; choose another folder")


def _with_partners(task: Task, source: Source, partners: dict[str, Partners]) -> Task:
    try:
        found = {role: each.of(source) for role, each in partners.items()}
        return replace(task, mask=found.get("mask"), psf=found.get("psf"))
    except SnisError as error:
        return replace(task, problem=str(error))


def _refuse_collisions(tasks: Sequence[Task]) -> None:
    writers: dict[str, Task] = {}
    for task in tasks:
        for output in () if task.problem else task.outputs:
            key = os.path.realpath(output)
            if sys.platform in ("darwin", "win32"):  # Their disks usually ignore letter case.
                key = key.casefold()
            if (other := writers.get(key)) is task:
                raise SettingsError(f"two outputs of {task.source} would be {output}; give each its own path")
            if other:
                raise SettingsError(
                    f"{other.source} and {task.source} would both become {output}; "
                    "rename one, or run them into separate folders"
                )
            writers[key] = task


def _refuse_existing(tasks: Sequence[Task], named: set[Path]) -> None:
    there = [path for task in tasks for path in task.outputs if path not in named and _is_written(path)]
    if there:
        what = f"{there[0]} and {len(there) - 1} more exist" if len(there) > 1 else f"{there[0]} exists"
        raise SettingsError(f"{what} already; add --skip-existing to resume, or --overwrite to replace")
