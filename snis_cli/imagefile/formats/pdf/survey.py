"""Find the scanned images of a document: where each is drawn, which way up, and what lies over it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Matrix, Name

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.pdf.images import LeftError, Scan

_SHORTEST_SIDE = 16  # Smaller images are rules and bullets.
_OVER, _LAYER = 0.5, 0.25  # Of an image's own area that lies over another; and of that other's area.
_MOST_COMPARED = 500  # A page of more images is a drawing or a scan in pieces.
_DEEPEST_FORM, _MOST_FORMS = 16, 10_000
_LAYERS = "a scan in layers, or a masked image"
_LISTED_RUNS = 8
# By whether rows run sideways on the screen, and whether columns and rows run backwards: as in EXIF.
_ORIENTATIONS = {(0, 0, 0): 1, (0, 1, 0): 2, (0, 1, 1): 3, (0, 0, 1): 4}
_ORIENTATIONS |= {(1, 0, 0): 5, (1, 0, 1): 6, (1, 1, 1): 7, (1, 1, 0): 8}


@dataclass(frozen=True)
class Survey:
    """`left` has a line for each reason why pages or images stay as they are."""

    scans: tuple[Scan, ...]
    left: tuple[str, ...]


@dataclass(frozen=True)
class _Drawn:
    """`matrix` takes the unit square to the page as it is shown."""

    stream: Any
    matrix: Matrix

    @property
    def box(self) -> tuple[float, ...]:
        shown = self.matrix.transform(pikepdf.Rectangle(0, 0, 1, 1))
        return shown.llx, shown.lly, shown.urx, shown.ury

    @property
    def orientation(self) -> int:
        a, b, c, d, *_ = self.matrix.shorthand
        if abs(a * d) >= abs(b * c):
            return _ORIENTATIONS[0, a < 0, d < 0]
        return _ORIENTATIONS[1, b > 0, c > 0]

    @property
    def dpi(self) -> tuple[float, float] | None:
        a, b, c, d, *_ = self.matrix.shorthand
        across, down = math.hypot(a, b) / 72, math.hypot(c, d) / 72
        return (int(self.stream.Width) / across, int(self.stream.Height) / down) if across and down else None


def survey(pdf: pikepdf.Pdf) -> Survey:
    scans: dict[tuple[int, int], Scan] = {}
    refused, left = set(), defaultdict[str, list[int]](list)
    for number, page in enumerate(pdf.pages, 1):
        turned = Matrix().rotated(-int(page.obj.get("/Rotate", 0)))
        found = _drawn_in(page.obj, page.obj.get("/Resources", {}), turned, (), iter(range(_MOST_FORMS)))
        drawn = [
            each for each in found if min(int(each.stream.Width), int(each.stream.Height)) >= _SHORTEST_SIDE
        ]
        if not drawn:
            left["no scanned image"].append(number)
        for each, reason in zip(drawn, _overlaps(drawn), strict=True):
            try:
                if reason:
                    raise LeftError(reason)
                if each.stream.objgen not in scans:
                    scans[each.stream.objgen] = Scan.of(each.stream).placed(
                        number, each.orientation, each.dpi
                    )
            except LeftError as error:
                refused.add(each.stream.objgen)
                left[str(error)].append(number)
            except UnsupportedError as error:
                raise UnsupportedError(f"page {number}: {error}") from error
    lines = (f"{_pages(numbers)}: {reason}" for reason, numbers in left.items())
    return Survey(tuple(scan for key, scan in scans.items() if key not in refused), tuple(lines))


def _drawn_in(
    owner: Any, resources: Any, matrix: Matrix, above: tuple[Any, ...], budget: Iterator[int]
) -> Iterator[_Drawn]:
    """The images of a page or a form, in the order of painting. `above` are the forms that it lies in."""
    objects, saved = resources.get("/XObject"), []
    for operands, operator in pikepdf.parse_content_stream(owner, "q Q cm Do") if objects else ():  # type: ignore[misc]
        name = str(operator)
        if name == "q":
            saved.append(matrix)
        elif name == "Q" and saved:
            matrix = saved.pop()
        elif name == "cm" and len(operands) == 6:
            matrix = Matrix(*map(float, operands)) @ matrix
        elif name == "Do" and operands and isinstance(inner := objects.get(operands[0]), pikepdf.Stream):
            if inner.get("/Subtype") == Name.Image:
                yield _Drawn(inner, matrix)
            elif inner.objgen not in above and len(above) < _DEEPEST_FORM and next(budget, None) is not None:
                placed = Matrix(*map(float, inner.get("/Matrix", ()))) @ matrix
                yield from _drawn_in(
                    inner, inner.get("/Resources", resources), placed, (*above, inner.objgen), budget
                )


def _overlaps(drawn: list[_Drawn]) -> list[str | None]:
    """For each image, why the others keep it from being restored.

    Scanners split a page into a background and ink. Neither is a picture on its own.
    """
    if not 1 < len(drawn) <= _MOST_COMPARED:
        return [_LAYERS if len(drawn) > 1 else None] * len(drawn)
    boxes = np.array([each.box for each in drawn])
    sides = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(boxes[:, None, :2], boxes[:, :2])
    shared = sides.clip(0).prod(axis=2)
    areas, keys = shared.diagonal(), np.array([each.stream.objgen[0] for each in drawn])
    # Whether the row's image lies within the column's, which is no smaller.
    within = (shared > _OVER * areas[:, None]) & (areas[:, None] <= areas) & (keys[:, None] != keys)
    is_ink = np.array([bool(each.stream.get("/ImageMask")) or "/Mask" in each.stream for each in drawn])
    layers = within & (is_ink[:, None] | (areas[:, None] > _LAYER * areas))
    return [
        _LAYERS if layered else "a small image over the scan" if small else None
        for layered, small in zip(layers.any(axis=0) | layers.any(axis=1), within.any(axis=1), strict=True)
    ]


def _pages(numbers: list[int]) -> str:
    """As in "pages 1, 4-9"."""
    known = set(numbers)
    firsts, lasts = (sorted(each for each in known if each + step not in known) for step in (-1, 1))
    runs = [
        str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)
    ]
    more = " and more" * (len(runs) > _LISTED_RUNS)
    return f"page{'s' * (len(known) > 1)} {', '.join(runs[:_LISTED_RUNS])}{more}"
