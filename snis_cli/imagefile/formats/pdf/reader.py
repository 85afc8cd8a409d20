"""Read a PDF's scanned images, each as a plane of its own."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

import pikepdf
from pikepdf import Name

from snis_cli.imagefile.faults import NoPictureError, UnsupportedError, one_line
from snis_cli.imagefile.formats.pdf.images import Scan, base_space
from snis_cli.imagefile.formats.pdf.survey import Survey, survey
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import DType, Frame
from snis_cli.imagefile.source import ImageFile
from snis_cli.imagefile.windows import LazyFrame
from snis_cli.imagefile.zoom import Zoom

_TAIL_BYTES = 2**16
_ENCRYPTED = "the PDF is encrypted; remove that with 'qpdf --decrypt', if you may"


class PdfFile(ImageFile):
    format = "PDF"

    def __init__(self, path: Path) -> None:
        status = path.stat()
        self.tail = _tail(path)
        found = _surveyed(
            path, (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        )
        self.scans, self.left = found.scans, found.left
        if not self.scans:
            raise NoPictureError(path, f"nothing in it can be restored ({'; '.join(self.left) or 'no page'})")
        super().__init__(path, [scan.layout for scan in self.scans])
        self.lock = threading.RLock()
        self._opened = ExitStack()
        self._pdf: pikepdf.Pdf | None = None

    @property
    def pdf(self) -> pikepdf.Pdf:
        """To be used under the `lock`."""
        if self._pdf is None:
            self._pdf = opened(self.path, self._opened)
        return self._pdf

    def close(self) -> None:
        self._opened.close()

    def stream(self, scan: Scan) -> Any:
        return self.pdf.get_object(scan.number)

    def decoded(self, scan: Scan) -> Frame:
        with self.lock:
            try:
                return scan.decode(self.stream(scan))
            except (MemoryError, UnsupportedError):
                raise
            except Exception as error:
                raise ValueError(f"page {scan.page}: {one_line(error)}") from error

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        return (LazyFrame.of(self.decoded(scan)) for scan in self.scans[start:])

    def metadata(self) -> Metadata:
        with self.lock:
            space = base_space(self.stream(self.scans[0]))
            has_profile = isinstance(space, pikepdf.Array) and space[0] == Name.ICCBased
            return Metadata(self.scans[0].dpi, space[1].read_bytes() if has_profile else None)

    def name_of(self, plane: int) -> str:
        return f"page {self.scans[plane].page}"

    def unportable(self) -> list[str]:
        return ["the document around its scans", *(f"what is on {line}" for line in self.left)]

    def misfit(self, dtype: DType, zoom: Zoom, rescaled: bool) -> str | None:
        with self.lock:
            if _is_signed(self.pdf):
                return "the PDF is signed, and restoring would break that; export an unsigned copy"
        return None


def opened(path: Path, closing: ExitStack) -> pikepdf.Pdf:
    """Through a file, since the pages of a map would count as memory."""
    try:
        pdf = pikepdf.open(closing.enter_context(path.open("rb")), access_mode=pikepdf.AccessMode.stream)
    except pikepdf.PasswordError as error:
        raise UnsupportedError(_ENCRYPTED) from error
    return closing.enter_context(pdf)


def _tail(path: Path) -> bytes:
    """qpdf would rebuild a file that is cut short, from the pages that are left."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        tail, end, after = file.read().rpartition(b"%%EOF")
    if not end or b" obj" in after:
        raise EOFError("it is cut short")
    return tail


@lru_cache(maxsize=1)
def _surveyed(path: Path, version: tuple[int, ...]) -> Survey:
    """Every worker opens the file again, and would parse all its pages again."""
    with ExitStack() as closing:
        pdf = opened(path, closing)
        found = survey(pdf)
        if found.scans and pdf.is_encrypted:
            raise UnsupportedError(_ENCRYPTED)
        return found


def _is_signed(pdf: Any) -> bool:
    fields, seen = list(pdf.Root.get("/AcroForm", {}).get("/Fields", ())), set()
    fields += [note for page in pdf.pages for note in page.obj.get("/Annots", ())]
    for field in (each for each in fields if isinstance(each, pikepdf.Dictionary)):
        value = field.get("/V")
        if isinstance(value, pikepdf.Dictionary) and (field.get("/FT") == Name.Sig or "/ByteRange" in value):
            return True
        if field.objgen not in seen or not field.is_indirect:
            seen.add(field.objgen)
            fields.extend(field.get("/Kids", ()))
    return "/DocMDP" in pdf.Root.get("/Perms", {})
