"""The table of formats: how each is recognised, what it can hold, and which module serves it.

To add one, write a `Codec` in formats/ and put its `Format` in `FORMATS`.
"""

import importlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, cast

from snis_cli.errors import SnisError
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.source import ImageFile


class Codec(Protocol):
    """What each format's module provides."""

    def read(self, path: Path) -> ImageFile: ...

    def write(self, output: Output, file: Any) -> None:
        """`file` is open for writing. OME-Zarr is given a folder's path instead."""


@dataclass(frozen=True)
class Format:
    """`signature` matches the first bytes. Empty `dtypes` means any integer or float."""

    name: str
    extensions: tuple[str, ...]
    signature: bytes
    dtypes: tuple[str, ...] = ()
    alpha: bool = False
    stacks: bool = False
    animations: bool = False
    longest_side: int = 2**31 - 1
    colour: bool = True
    module: str | None = None  # If it is not the format's name.
    extra: tuple[str, str] | None = None  # The extra that it needs, and the library in it.
    # For files that start with nothing distinctive, and so must also have one of the extensions.
    weak_signature: bytes | None = None
    keeps: tuple[str, ...] = ()  # The fields of `Metadata` that it has a place for.
    most_dpi: float = 2**31 * 0.0254  # PNG and BMP count dots a metre.
    one_bit: bool = False
    depths: bool = False  # Whether it records a full scale below that of its sample type.
    has_quality: bool = False
    only_copies: bool = False  # Whether it can be written only from a file of its own format.
    # Whether a folder walk passes over it if its extra is missing. The other formats then fail.
    skippable: bool = False

    @property
    def lacks(self) -> str | None:
        """How to install its library, if that is missing."""
        try:
            self._module()
        except ModuleNotFoundError as error:
            if not self.extra or not (error.name or "").startswith(self.extra[1]):
                raise
            return f"{self.name} needs {self.extra[1]}; run pip install 'snis-cli[{self.extra[0]}]'"
        return None

    def _module(self) -> Codec:
        return cast(
            Codec, importlib.import_module(f"{__package__}.formats.{self.module or self.name.lower()}")
        )

    def codec(self, path: Path) -> Codec:
        """The format's module. `path` is the file to name if an optional library is missing."""
        if lacks := self.lacks:
            raise SnisError(f"{path}: {lacks}")
        return self._module()


_NOTHING = rb"(?!)"
_BYTE = ("uint8",)
_BYTE_OR_WORD = ("uint8", "uint16")
_FITS_TYPES = (*(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
_PHOTO = ("icc", "exif", "xmp")
_PRINT = (*_PHOTO, "dpi", "comment")

PNG = Format(
    "PNG",
    (".png", ".apng"),
    rb"\x89PNG\r\n\x1a\n",
    _BYTE_OR_WORD,
    alpha=True,
    animations=True,
    keeps=(*_PRINT, "cicp"),
    one_bit=True,
)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk", ".lsm"),
    rb"II[*+]\x00|MM\x00[*+]",
    alpha=True,
    stacks=True,
    keeps=_PRINT,
    most_dpi=2**32 - 1,
    one_bit=True,
)
JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    rb"\xff\xd8\xff",
    _BYTE,
    longest_side=65500,
    keeps=_PRINT,
    most_dpi=65535,
    has_quality=True,
)
# "BM" and "P5" can start a note, so these two signatures reach further into the header.
BMP = Format(
    "BMP",
    (".bmp",),
    rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    _BYTE,
    alpha=True,
    keeps=("dpi",),
    one_bit=True,
)
PNM = Format(
    "PNM",
    (".pgm", ".ppm", ".pbm", ".pnm"),
    rb"P[1-6]\s*(#[^\r\n]*+\s*)*+(\d+\s+[\d#]|\d*\s*\Z)",
    _BYTE_OR_WORD,
    keeps=("comment",),
    one_bit=True,
    depths=True,
)
WEBP = Format(
    "WebP",
    (".webp",),
    rb"RIFF.{4}WEBP",
    _BYTE,
    alpha=True,
    animations=True,
    longest_side=16383,
    keeps=_PHOTO,
    has_quality=True,
)
GIF = Format("GIF", (".gif",), rb"GIF8[79]a", _BYTE, animations=True, longest_side=65535, keeps=("comment",))
NPY = Format("NPY", (".npy",), rb"\x93NUMPY", alpha=True, stacks=True)
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fz"),
    rb"SIMPLE  =",
    _FITS_TYPES,
    stacks=True,
    extra=("fits", "astropy"),
)
_MRC_MODE = rb".{12}(.\0\0\0|\0\0\0.)"
MRC = Format(
    "MRC",
    (".mrc", ".mrcs"),
    _MRC_MODE + rb".{192}MAP",
    ("int8", "uint8", "int16", "uint16", "float16", "float32"),
    stacks=True,
    colour=False,
    extra=("mrc", "mrcfile"),
    weak_signature=_MRC_MODE,
)
ZARR = Format("OME-Zarr", (".zarr",), _NOTHING, stacks=True, module="zarr", extra=("zarr", "zarr"))
JPEG_2000 = Format(
    "JPEG 2000",
    (".jp2", ".j2k"),
    rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
    (*_BYTE_OR_WORD, "int8", "int16"),
    alpha=True,
    module="jpeg2000",
    keeps=(*_PHOTO, "dpi"),
    depths=True,
    has_quality=True,
)
TGA = Format(
    "TGA",
    (".tga",),
    _NOTHING,
    _BYTE,
    alpha=True,
    longest_side=65535,
    weak_signature=rb".[\0\1][\1-\3\x09-\x0b]",
)
AVIF = Format(
    "AVIF",
    (".avif",),
    rb".{4}ftyp(m[is]f1(.{4}){1,6}?)?avi[fs]",
    _BYTE_OR_WORD,
    alpha=True,
    longest_side=16384,
    keeps=(*_PHOTO, "cicp"),
    depths=True,
    has_quality=True,
)
HEIC = replace(
    AVIF,
    name="HEIC",
    extensions=(".heic", ".heif", ".hif"),
    signature=rb".{4}ftyp(hei[cxms]|hev[cx]|m[is]f1)",
    extra=("heic", "pillow_heif"),
    skippable=True,
)
JPEG_XL = Format(
    "JPEG XL",
    (".jxl",),
    rb"\0\0\0\x0cJXL \r\n\x87\n",
    (*_BYTE_OR_WORD, "float16", "float32"),
    alpha=True,
    module="jxl",
    weak_signature=rb"\xff\x0a",
    keeps=_PHOTO,
    depths=True,
    has_quality=True,
)
# Not a DICOMDIR, which only lists the files around it.
DICOM = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    rb".{128}DICM(?!.*1\.2\.840\.10008\.1\.3\.10)",
    longest_side=65535,
    extra=("dicom", "pydicom"),
    weak_signature=rb"[\2\x08]\0",
    only_copies=True,
    skippable=True,
)
PDF = Format(
    "PDF",
    (".pdf",),
    rb"%PDF-\d",
    _BYTE_OR_WORD,
    stacks=True,
    extra=("pdf", "pikepdf"),
    weak_signature=rb".*%PDF-\d",
    keeps=("dpi", "icc"),
    one_bit=True,
    has_quality=True,
    skippable=True,
)

FORMATS: tuple[Format, ...] = (PNG, TIFF, JPEG, BMP, WEBP, GIF, PNM, NPY, FITS, MRC, ZARR, JPEG_2000, TGA)
FORMATS += (AVIF, HEIC, JPEG_XL, DICOM, PDF)
BY_NAME = {known.name: known for known in FORMATS}
BY_EXTENSION = {extension: known for known in FORMATS for extension in known.extensions}
