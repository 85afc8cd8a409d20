"""Captioned pictures side by side, for judging a result by eye."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from snis_cli.arrays import Array, Bools
from snis_cli.atomic import written_aside
from snis_cli.batch.task import make_folder_for
from snis_cli.imagefile import write_planes
from snis_cli.restoration.api import Restored

# A picture that fills less than this share of its scale is stretched, or it could not be judged.
_DIM = 0.25
_CAPTION_HEIGHT = 18
_GAP = 4


def preview(observed: Array, missing: Bools | None, restored: Restored) -> Array:
    """Input, result, what was removed (mid-grey is nothing) and uncertainty (black is none)."""
    assert restored.uncertainty is not None
    panels = compared(observed, restored.image, missing, restored.noise.levels)
    deviation = restored.uncertainty
    return side_by_side(panels | {"uncertainty": deviation / (float(np.percentile(deviation, 99.5)) or 1.0)})


@np.errstate(invalid="ignore")
def compared(
    observed: Array, result: Array, missing: Bools | None, levels: tuple[float, float]
) -> dict[str, Array]:
    """Input, result and what was removed, each from 0 to 1. `levels` are the input's black and peak."""
    (black, peak), before, after = levels, observed.astype(float), result.astype(float)
    known = np.isfinite(before) & np.isfinite(after)
    if missing is not None:
        known[missing] = False
    removed, after = np.where(known, before - after, 0), np.where(np.isfinite(after), after, black)
    darkest, brightest = np.percentile(after, [0.1, 99.9])
    spread = float(removed.std())
    if 0 < brightest - darkest < _DIM * (peak - black):
        room = max(2 * spread - (brightest - darkest), 0)  # A blank place must not look busy.
        black, peak = darkest - room, brightest + room
    span = (peak - black) or 1.0
    return {
        "input": (np.where(known, before, black) - black) / span,
        "result": (after - black) / span,
        "removed": 0.5 + removed / (6 * spread or 1.0),
    }


def as_bytes(panel: Array) -> Array:
    return np.asarray(np.rint(255 * np.clip(panel, 0, 1)), np.uint8)


def side_by_side(panels: Mapping[str, Array]) -> Array:
    """Panels of one size, with values from 0 to 1, under their captions, as one 8-bit picture."""
    font = ImageFont.load_default(12)
    height, width = next(iter(panels.values())).shape[:2]
    column = max(width, *(int(font.getlength(caption)) + 1 for caption in panels)) + _GAP
    mode = "RGB" if any(panel.ndim == 3 for panel in panels.values()) else "L"
    picture = Image.new(mode, (column * len(panels) + _GAP, height + _CAPTION_HEIGHT + _GAP), "gainsboro")
    for number, (caption, panel) in enumerate(panels.items()):
        left = _GAP + number * column
        ImageDraw.Draw(picture).text((left, 2), caption, fill="black", font=font)
        picture.paste(Image.fromarray(as_bytes(panel)), (left, _CAPTION_HEIGHT))
    return np.array(picture)


def save_picture(picture: Array, final: Path) -> None:
    make_folder_for(final)
    with written_aside(final) as aside:
        write_planes([picture], [picture.shape], picture.dtype, aside, final=final)
