"""Write PDF files: the source with new images, or a new page for each plane.

pikepdf would hold every new image until it saves. So they are appended to a temporary copy, as an update
that replaces the old objects, and pikepdf rewrites that copy one stream at a time.
"""

import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, BinaryIO, cast

import imagecodecs
import numpy as np
import pikepdf
from pikepdf import Dictionary, Name
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import no_warnings, reading
from snis_cli.imagefile.formats import jpeg2000
from snis_cli.imagefile.formats.fax import group_4
from snis_cli.imagefile.formats.jpeg import coding as jpeg
from snis_cli.imagefile.formats.jpeg.reader import JpegFile
from snis_cli.imagefile.formats.pdf.images import FAX, JPEG, JPEG_2000, Scan, base_space, coded_bytes
from snis_cli.imagefile.formats.pdf.reader import PdfFile
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import PlaneLayout
from snis_cli.imagefile.windows import LazyFrame

_WRITTEN_ANEW = (
    "/Filter",
    "/DecodeParms",
    "/Decode",
    "/ColorSpace",
    "/ImageMask",
    "/SMaskInData",
    "/DL",
    "/Length",
)
_USUAL_DPI = (300.0, 300.0)
# A reversible JPEG 2000 may have been cut to a size. If so, a lossless result is many times as large.
_LOSSLESS_GROWTH = 1.5
_PNG_UP = 2  # The filter that stores each row less the one above.

# An object's number and generation, its dictionary as text, and its data.
Update = tuple[tuple[int, int], bytes, bytes]


def write(output: Output, file: BinaryIO) -> None:
    original = output.original if isinstance(output.original, PdfFile) else None
    with tempfile.TemporaryFile(dir=output.final.resolve().parent) as copy:
        if original:
            output.warnings.extend(f"left as it was, on {line}" for line in original.left)
            with original.path.open("rb") as source:
                source.seek(source.read(1024).index(b"%PDF-"))  # Places count from there.
                shutil.copyfileobj(source, copy)
            with reading(original.path, original.format), original.lock:
                trailer = _next_trailer(original.pdf, original.tail)
            _append(copy, _restored(original, output), trailer)
        else:
            _write_new(copy, output)
        try:
            _save(copy, file, output)
        except pikepdf.PdfError as error:
            damaged = original.path if original else output.final
            raise SnisError(f"{damaged}: damaged PDF file; repair it with 'qpdf FILE NEW'") from error


def _save(copy: IO[bytes], file: BinaryIO, output: Output) -> None:
    """Every stream is copied as it is coded."""
    options: Any = {"access_mode": pikepdf.AccessMode.stream, "inherit_page_attributes": False}
    with no_warnings(), pikepdf.open(cast(BinaryIO, copy), **options) as pdf:
        pdf.save(
            file,
            compress_streams=False,
            stream_decode_level=pikepdf.StreamDecodeLevel.none,
            fix_metadata_version=False,
            deterministic_id=True,
            min_version="1.5" if any(layout.sample.bits > 8 for layout in output.layouts) else "",
        )
        if any("damaged" in str(line) for line in pdf.get_warnings()):
            output.warnings.append("its table of objects was damaged, and is rebuilt; check its pages")


def _next_trailer(pdf: pikepdf.Pdf, tail: bytes) -> bytes:
    """That of an update to the file that ends in `tail`. Where a link is wrong, the last objects count."""
    entries = {key: pdf.trailer[key] for key in ("/Root", "/Info", "/ID", "/Size") if key in pdf.trailer}
    previous = [b"0", *re.findall(rb"startxref\s+(\d+)", tail)][-1]
    return Dictionary(entries | {"/Prev": int(previous)}).unparse()


def _append(copy: IO[bytes], updates: Iterable[Update], trailer: bytes) -> None:
    table = []
    for (number, generation), dictionary, content in updates:
        table.append(b"%d 1\n%010d %05d n \n" % (number, copy.tell() + 1, generation))
        copy.write(b"\n%d %d obj\n%b\nstream\n" % (number, generation, dictionary))
        copy.writelines((content, b"\nendstream\nendobj"))
    if table:
        copy.write(
            b"\nxref\n%btrailer\n%b\nstartxref\n%d\n%%%%EOF\n" % (b"".join(table), trailer, copy.tell() + 1)
        )


def _write_new(copy: IO[bytes], output: Output) -> None:
    """Pages with empty images, and an update that fills those."""
    across, down = output.metadata.dpi or _USUAL_DPI
    with pikepdf.new() as pdf:
        profile = output.metadata.icc and pdf.make_stream(
            output.metadata.icc, N=3 if output.layouts[0].colour else 1
        )
        for layout in output.layouts:
            size = (72 * layout.shape[1] / across, 72 * layout.shape[0] / down)
            image = pdf.make_stream(b"", Type=Name.XObject, Subtype=Name.Image)
            if output.metadata.icc and layout.colour == output.layouts[0].colour and not layout.bilevel:
                image.ColorSpace = [Name.ICCBased, profile]
            page = pdf.add_blank_page()
            page.obj.MediaBox, page.obj.Resources = [0, 0, *size], Dictionary(XObject=Dictionary(Scan=image))
            page.obj.Contents = pdf.make_stream(b"%f 0 0 %f 0 0 cm /Scan Do" % size)
        pdf.save(empty := io.BytesIO(), deterministic_id=True)
    copy.write(empty.getvalue())
    with pikepdf.open(empty) as pdf:

        def filled() -> Iterator[Update]:
            for page, layout, frame in zip(pdf.pages, output.layouts, output.frames, strict=False):
                image = page.obj.Resources.XObject.Scan
                content, entries = _encoded(frame, layout, output, None, b"")
                kept = {key: image[key] for key in ("/Type", "/Subtype", "/ColorSpace") if key in image}
                yield image.objgen, Dictionary(entries | kept).unparse(), content

        _append(copy, filled(), _next_trailer(pdf, empty.getvalue()))


def _restored(original: PdfFile, output: Output) -> Iterator[Update]:
    for scan, layout, lazy in zip(original.scans, output.layouts, output.frames, strict=False):
        frame = lazy.whole()
        with reading(original.path, original.format), original.lock:
            stream = original.stream(scan)
            as_asked = output.quality is None and (layout.sample, layout.bilevel) == (
                scan.layout.sample,
                scan.layout.bilevel,
            )
            if as_asked and np.array_equal(frame.pixels, original.decoded(scan).pixels):
                continue  # Coding it again could only lose.
            coded = coded_bytes(stream) if scan.coding in (JPEG, JPEG_2000) else b""
        content, entries = _encoded(LazyFrame.of(frame), layout, output, scan, coded)
        with original.lock:
            kept = {key: value for key, value in stream.items() if key not in _WRITTEN_ANEW}
            space = base_space(stream)
            if layout.bilevel and stream.get("/ImageMask"):
                entries = {key: value for key, value in entries.items() if key != "/ColorSpace"} | {
                    "/ImageMask": True
                }
            elif space is not None and not layout.bilevel and not scan.layout.bilevel:
                entries["/ColorSpace"] = space
            dictionary = Dictionary(kept | entries).unparse()
        yield scan.number, dictionary, content


def _encoded(
    frame: LazyFrame, layout: PlaneLayout, output: Output, scan: Scan | None, coded: bytes
) -> tuple[bytes, dict[str, Any]]:
    """An image's data and entries. `coded` is the `scan` as it was, if that was a JPEG or JPEG 2000."""
    height, width = layout.shape[:2]
    space = Name.DeviceCMYK if layout.cmyk else Name.DeviceRGB if layout.colour else Name.DeviceGray
    bits = 1 if layout.bilevel else 8 * layout.sample.dtype.itemsize
    entries: dict[str, Any] = {
        "/Width": width,
        "/Height": height,
        "/ColorSpace": space,
        "/BitsPerComponent": bits,
    }
    was = scan.coding if scan and output.compact else None
    if layout.bilevel:
        content = group_4(frame.whole().pixels)
        entries |= {"/Filter": Name(FAX), "/DecodeParms": Dictionary(K=-1, Columns=width, Rows=height)}
    elif was == JPEG_2000 and bits == 8:
        content, entries["/Filter"] = _jpeg_2000(frame, output, coded), Name(JPEG_2000)
    elif bits == 8 and (was == JPEG or output.quality is not None or (not scan and output.may_lose)):
        like, size = jpeg.Coding.of(JpegImageFile(io.BytesIO(coded))) if was == JPEG else None, len(coded)
        if isinstance(output.source, JpegFile):
            like, size = output.source.coding, output.source.path.stat().st_size
        content = jpeg.encoded(jpeg.picture_of(frame, layout), output, like, size)
        entries |= {"/Filter": Name(JPEG)} | (
            {"/Decode": [1, 0] * 4} if layout.cmyk else {}
        )  # As Pillow stores inks.
    else:
        content, entries["/DecodeParms"] = _deflated(frame, layout)
        entries["/Filter"] = Name.FlateDecode
    return content, entries | {"/Length": len(content)}


def _jpeg_2000(frame: LazyFrame, output: Output, coded: bytes) -> bytes:
    """Without loss, unless that would grow a lossy scan. Only Pillow can aim at a size."""
    pixels, size = frame.whole().channels(), len(coded) * output.zoom.factor**2
    if output.quality is not None or jpeg2000.Header.of(coded).reversible:
        content = jpeg2000.encoded(pixels, 8, output.quality)
        if output.quality is not None or len(content) <= _LOSSLESS_GROWTH * size:
            return content
    lossy = io.BytesIO()
    Image.fromarray(pixels).save(
        lossy, "JPEG2000", irreversible=True, mct=1, quality_layers=[max(pixels.size / size, 1)]
    )
    return lossy.getvalue()


def _deflated(frame: LazyFrame, layout: PlaneLayout) -> tuple[bytes, Dictionary]:
    whole, dtype = frame.whole(), layout.sample.dtype
    samples = np.atleast_3d(whole.inks(layout.sample) if layout.cmyk else whole.pixels)
    rows = np.ascontiguousarray(samples, dtype.newbyteorder(">")).reshape(len(samples), -1).view(np.uint8)
    predicted = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, _PNG_UP, axis=1)
    options = Dictionary(
        Predictor=10 + _PNG_UP,
        Columns=samples.shape[1],
        Colors=samples.shape[2],
        BitsPerComponent=8 * dtype.itemsize,
    )
    return bytes(imagecodecs.deflate_encode(predicted.tobytes())), options
