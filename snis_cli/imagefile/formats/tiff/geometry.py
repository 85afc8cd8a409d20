"""The tags and descriptions that say how large a pixel is and where it lies, after a change of size."""

import json
import re

import numpy as np
from tifffile import TiffPage

from snis_cli.imagefile.zoom import Zoom

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _RATIONAL_POLYNOMIALS = 33550, 33922, 34264, 50844
GEO_TAGS = (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _RATIONAL_POLYNOMIALS)
_GEO_KEYS, _RASTER_TYPE, _PIXEL_IS_POINT = 34735, 1025, 2


def resized_geo_tag(page: TiffPage, code: int, stored: bytes, zoom: Zoom) -> bytes:
    """One of `GEO_TAGS`, such that every point of the picture keeps its place on the ground."""
    keys = np.reshape(page.tags.valueof(_GEO_KEYS, ()), (-1, 4))
    first = 0 if [_RASTER_TYPE, 0, 1, _PIXEL_IS_POINT] in keys.tolist() else 0.5
    values = np.frombuffer(stored, page.parent.byteorder + "f8").copy()
    if code == _PIXEL_SCALE:
        values[:2] /= zoom.factor
    elif code == _TIE_POINTS:
        points = values.reshape(-1, 6)
        points[:, :2] = points[:, :2] * zoom.factor + zoom.position(0, first)
    elif code == _TRANSFORMATION:
        matrix = values.reshape(4, 4)
        matrix[:, :2] /= zoom.factor
        matrix[:, 3] -= matrix[:, :2].sum(axis=1) * zoom.position(0, first)
    else:
        values[2:4] = values[2:4] * zoom.factor + zoom.position(0)  # The offsets of line and sample.
        values[7:9] *= zoom.factor
    return values.tobytes()


def resized_description(text: bytes, page: TiffPage, zoom: Zoom) -> bytes:
    """ImageJ's origin is in pixels, and tifffile's own description states the shape."""
    if text.startswith(b"ImageJ="):
        origin = rb"(?m)^([xy]origin=)([-+.\deE]+)$"
        return re.sub(origin, lambda found: b"%b%r" % (found[1], float(found[2]) * zoom.factor), text)
    if not (page.is_shaped and text.startswith(b"{")):
        return text
    fields = json.loads(text.rstrip(b"\0"))
    shape, sides = fields["shape"], [page.imagelength, page.imagewidth]
    last = len(shape) - 2 - (page.axes[-1] == "S")
    for at in range(last, -1, -1):
        if shape[at : at + 2] == sides:
            shape[at : at + 2] = map(zoom.side, sides)
            return json.dumps(fields).encode()
    return b""
