"""`--sequence`: the files of a folder as the planes of one stack, which is worked on in excerpts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from snis_cli.batch.masks import size_text
from snis_cli.batch.sources import in_natural_order
from snis_cli.batch.task import Excerpt, Task
from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image
from snis_cli.restoration.stacks.slabs import chunks_of, consulted


def as_excerpts(tasks: Sequence[Task]) -> Iterator[Task]:
    """A task for each chunk of each folder. A file that cannot be opened fails alone, and is no frame."""
    folders: dict[Path, list[tuple[Task, str]]] = defaultdict(list)
    for task in sorted(tasks, key=lambda task: in_natural_order(task.source.name)):
        try:
            if task.problem:
                raise SnisError(task.problem)
            kind = _kind_of(task)
        except SnisError as error:
            yield replace(task, problem=str(error))
        else:
            folders[task.source.absolute().parent].append((task, kind))
    for folder in folders.values():
        frames, numbers, misfit = [task for task, _ in folder], range(len(folder)), _misfit(folder)
        for chunk in [numbers] if misfit else chunks_of(numbers):
            excerpt = Excerpt(numbers, chunk, {at: frames[at] for at in sorted(consulted(numbers, chunk))})
            first, size = frames[chunk[0]], sum(frames[at].size for at in chunk)
            yield Task(first.source, first.output, size=size, problem=misfit, psf=first.psf, excerpt=excerpt)


def _kind_of(task: Task) -> str:
    """What frames must share."""
    with open_image(task.source) as image:
        if len(image.shapes) > 1:
            raise SnisError(f"has {len(image.shapes)} planes, and a frame has one; leave out --sequence")
        return f"{size_text(image.shapes[0])} {image.dtype}" + (f" with {task.psf}" if task.psf else "")


def _misfit(folder: list[tuple[Task, str]]) -> str | None:
    usual = folder[0][1]
    for task, kind in folder:
        if kind != usual:
            return (
                f"is {usual} but {task.source} is {kind}, so their folder is no sequence; "
                "move the odd files out, or leave out --sequence"
            )
    return None
