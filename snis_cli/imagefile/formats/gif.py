"""GIF, still and animated, through Pillow."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from snis_cli.imagefile.formats.pillow import PillowFile, is_grey
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, plane_shape

_CLEAR_TO_BACKGROUND, _LEAVE_IN_PLACE = 2, 1
_TRANSPARENT = 255
_TRAILER = b";"


class GifFile(PillowFile):
    format = "GIF"
    plugin = GifImagePlugin.GifImageFile

    def _layout(self, image: Any) -> PlaneLayout:
        layout = super()._layout(image)
        # Any later frame can bring a palette of its own, and Pillow shows it only by decoding the frame.
        for number in range(1, 0 if layout.colour else image.n_frames):
            image.seek(number)
            if not is_grey(image.convert("RGB").tobytes()):
                return replace(layout, shape=plane_shape(image.height, image.width, True))
        return layout

    def _plays(self) -> int:
        """GIF counts the repeats, and plays once where it does not say."""
        repeats = self.info.get("loop")
        return 1 if repeats is None else repeats and int(repeats) + 1


def read(path: Path) -> GifFile:
    image = GifFile(path)
    # Pillow takes a file that is cut between two frames for a shorter animation.
    if image.animated or "loop" in image.info:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 1024, 0))
            if b"\0" + _TRAILER not in file.read():
                raise EOFError("the end marker is missing")
    return image


def write(output: Output, file: BinaryIO) -> None:
    """Frame by frame, because Pillow's `save` holds all frames in memory and merges equal ones."""
    animation = output.animation
    for number, frame in enumerate(frame.whole() for frame in output.frames):
        image = _indexed(frame)
        options: dict[str, Any] = {"include_color_table": number > 0}
        if frame.alpha is not None:
            options["transparency"] = _TRANSPARENT
        if animation:
            options["duration"] = round(animation.durations[number] / 10) * 10
            options["disposal"] = _LEAVE_IN_PLACE if frame.alpha is None else _CLEAR_TO_BACKGROUND
        if number == 0:
            header = {**options, "comment": output.metadata.comment, "optimize": False}
            if animation and animation.plays != 1:
                header["loop"] = min(max(animation.plays - 1, 0), 65535)
            file.writelines(GifImagePlugin.getheader(image, info=header)[0])
        file.writelines(GifImagePlugin.getdata(image, **options))
    file.write(_TRAILER)


def _indexed(frame: Frame) -> Image.Image:
    """The frame on a palette: exact if it has few enough colours, else the best by median cut."""
    image = Image.fromarray(np.ascontiguousarray(frame.pixels)).convert("RGB")
    room = 256 if frame.alpha is None else _TRANSPARENT
    reduced = image.quantize(room, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    indices = np.array(reduced)
    palette = bytes(reduced.getpalette() or ())[: 3 * room].ljust(768, b"\0")
    if frame.alpha is not None:
        hidden = frame.alpha < 128
        if hidden.any():
            palette = palette[:-3] + bytes(np.broadcast_to(frame.pixels[hidden][0], 3).tolist())
        indices[hidden] = _TRANSPARENT
    indexed = Image.fromarray(indices)
    indexed.putpalette(palette)
    return indexed
