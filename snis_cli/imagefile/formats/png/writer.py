"""Write PNG files."""

import io
import itertools
import struct
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.formats.png.chunks import SIGNATURE, Chunk, chunks_for, find, read_chunks
from snis_cli.imagefile.formats.png.reader import ALPHA, COLOUR, PALETTE, PngFile
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, undoing
from snis_cli.imagefile.windows import LazyFrame

# These are marked unsafe to copy once the pixels change, but restoration leaves them true.
_STILL_TRUE = {b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"cLLI", b"tIME", b"sPLT"}
_STILL_TRUE |= {b"sCAL", b"sTER", b"pCAL"}
_LEVEL = 4


def write(output: Output, file: BinaryIO) -> None:
    layout = output.layouts[0]
    original = output.original if isinstance(output.original, PngFile) else None
    key = _transparent_colour(original) if original and layout.alpha and not output.retyped else None

    height, width = layout.shape[:2]
    colour_type = COLOUR * layout.colour + ALPHA * (layout.alpha and key is None)
    depth = 1 if layout.bilevel else 8 * layout.sample.dtype.itemsize
    file.write(SIGNATURE)
    Chunk(b"IHDR", struct.pack(">IIBB3x", width, height, depth, colour_type)).write(file)
    for chunk in _carried(original, output) if original else chunks_for(output.metadata):
        chunk.write(file)
    if key is not None:
        Chunk(b"tRNS", key.astype(">u2").tobytes()).write(file)
    if output.animation:
        Chunk(b"acTL", struct.pack(">II", len(output.layouts), output.animation.plays)).write(file)

    sequence, has_default = itertools.count(), original is not None and original.has_default_image
    for number, frame in enumerate(map(LazyFrame.whole, output.frames)):
        if original and has_default and number == 0:
            for body in _compressed(_default_image(original, frame, output), layout):
                Chunk(b"IDAT", body).write(file)
        if output.animation:
            seconds = Fraction(output.animation.durations[number] / 1000)
            delay = seconds.limit_denominator(65535 // (int(seconds) + 1) or 1).as_integer_ratio()
            Chunk(b"fcTL", struct.pack(">III8xHH2x", next(sequence), width, height, *delay)).write(file)
        for body in _compressed(frame.channels() if key is None else _keyed(frame, key, layout), layout):
            if number == 0 and not has_default:
                Chunk(b"IDAT", body).write(file)
            else:
                Chunk(b"fdAT", next(sequence).to_bytes(4) + body).write(file)
    Chunk(b"IEND", b"").write(file)


def _default_image(original: PngFile, first: Frame, output: Output) -> Array:
    """It is usually the first frame over again. If it is not, only the source's own pixels can stand."""
    with reading(original.path, original.format):
        default, was_first = original.default_image(), next(original.frames()).whole()
    was_first = LazyFrame.of(was_first).turned(undoing(original.layouts[0].orientation)).whole()
    if np.array_equal(default.pixels, was_first.pixels):
        return first.channels()
    if output.changes != Change.VALUES or output.layouts[0].bilevel:
        output.warnings.append("its default image is replaced by the first frame")
        return first.channels()
    output.warnings.append("its default image, which is no frame of the animation, is left as it was")
    return default.channels()


def _compressed(channels: Array, layout: PlaneLayout) -> Iterator[bytes]:
    if layout.bilevel:
        # Filters work on whole bytes at any depth, so packed rows are coded like a narrower grey picture.
        packed = np.packbits(channels > 0, axis=1)
        encoded = io.BytesIO(imagecodecs.png_encode(packed, level=9, filter=imagecodecs.PNG.FILTER.NONE))
    else:
        encoded = io.BytesIO(imagecodecs.png_encode(channels, level=_LEVEL))
    return (chunk.body for chunk in read_chunks(encoded, pixels=True) if chunk.kind == b"IDAT")


def _stored_colour(original: PngFile, body: bytes) -> Array | None:
    """A tRNS or bKGD colour as a pixel of the planes that `original` yields."""
    channels = 3 if original.layouts[0].colour else 1
    if original.colour_type & PALETTE:
        known = len(body) == 1 and body[0] < len(original.palette)
        return original.palette[body[0], :channels] if known else None
    if len(body) != 2 * channels:
        return None
    largest = 2**original.depth - 1
    colour: Array = (np.frombuffer(body, ">u2") & largest) * (int(original.white or 0) // largest)
    return colour


def _transparent_colour(original: PngFile) -> Array | None:
    """The colour key, where one can stand in for an alpha channel as it did in the source."""
    if original.colour_type & (PALETTE | ALPHA) or original.animated:
        return None
    return _stored_colour(original, find(original.chunks, b"tRNS") or b"")


def _keyed(frame: Frame, key: Array, layout: PlaneLayout) -> Array:
    """Give transparent pixels the key, and move opaque ones that landed on it by one level."""
    pixels = np.atleast_3d(frame.pixels).copy()
    pixels[(pixels == key).all(axis=-1), -1] ^= 1
    pixels[np.asarray(frame.alpha) < (layout.sample.white or 0) / 2] = key
    return pixels.reshape(frame.pixels.shape)


def _resized(chunk: Chunk, output: Output) -> Chunk:
    factor = output.zoom.factor
    if chunk.kind == b"pHYs" and len(chunk.body) == 9 and chunk.body[8]:
        densities = (min(round(dots * factor), 2**31 - 1) for dots in struct.unpack(">IIx", chunk.body))
        return Chunk(b"pHYs", struct.pack(">IIB", *densities, 1))
    if chunk.kind == b"sCAL":
        with suppress(ValueError):
            sizes = [b"%r" % (float(size) / factor) for size in chunk.body[1:].split(b"\0")]
            return Chunk(b"sCAL", chunk.body[:1] + b"\0".join(sizes))
    return Chunk(b"eXIf", output.metadata.exif or chunk.body) if chunk.kind == b"eXIf" else chunk


def _carried(original: PngFile, output: Output) -> Iterator[Chunk]:
    layout = output.layouts[0]
    same_samples = original.depth >= 8 and not (original.colour_type & PALETTE or layout.bilevel)
    same_units = same_samples and not output.changes & (Change.TYPE | Change.UNITS)
    for chunk in original.chunks:
        ancillary, safe_to_copy = chunk.kind[:1].islower(), chunk.kind[3:].islower()
        if chunk.kind == b"pCAL" and not same_units:
            output.drop(["calibration (pCAL)"])
        elif chunk.kind == b"iCCP" and layout.colour != original.layouts[0].colour:
            output.drop(["ICC profile"])
        elif (ancillary and safe_to_copy) or chunk.kind in _STILL_TRUE:
            yield _resized(chunk, output) if output.zoom else chunk
        elif layout.bilevel:
            continue
        elif chunk.kind == b"bKGD" and (colour := _stored_colour(original, chunk.body)) is not None:
            scale = (layout.sample.white or 1) / (original.white or 1)
            yield Chunk(b"bKGD", np.rint(colour * scale).astype(">u2").tobytes())
