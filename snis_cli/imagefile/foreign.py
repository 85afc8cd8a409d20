"""The picture formats that are not read, and what converts each to one that is."""

from pathlib import Path

_RAW = "3fr arw cr2 cr3 crw dcr erf iiq kdc mef mos mrw nef nrw orf pef raf raw rw2 rwl sr2 srf srw x3f"
_VIDEO = "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts ogv webm wmv"
_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats' bfconvert"
_MAGICK = "convert it to TIFF with ImageMagick"

_FOREIGN = (
    ("camera raw", _RAW, "convert it to TIFF with darktable or 'dcraw_emu -T -4'"),
    ("video", _VIDEO, "extract its frames with 'ffmpeg -i FILE frames/%05d.png'"),
    ("SER video", "ser", "convert it to FITS with Siril"),
    ("Zeiss CZI", "czi", _BIO_FORMATS),
    ("Nikon ND2", "nd2", _BIO_FORMATS),
    ("Leica LIF", "lif", _BIO_FORMATS),
    ("an Olympus image", "oib oif oir vsi", _BIO_FORMATS),
    ("Imaris", "ims", _BIO_FORMATS),
    ("Digital Micrograph", "dm3 dm4", _BIO_FORMATS),
    ("NIfTI", "nii nii.gz", "convert it to .npy with nibabel, or to TIFF with Fiji"),
    ("NRRD", "nrrd", "convert it to TIFF with Fiji"),
    ("MetaImage", "mha mhd", "convert it to TIFF with Fiji"),
    ("XISF", "xisf", "convert it to FITS with Siril or PixInsight"),
    ("gzipped FITS or MRC", "fits.gz fit.gz fts.gz mrc.gz", "unpack it with gunzip"),
    ("OpenEXR", "exr", "convert it to TIFF with OpenImageIO's oiiotool"),
    ("Radiance HDR", "hdr rgbe", "convert it to TIFF with OpenImageIO's oiiotool"),
    ("DjVu", "djvu djv", "convert it with 'ddjvu -format=tiff'"),
    ("Photoshop", "psd psb", _MAGICK),
    ("GIMP XCF", "xcf", _MAGICK),
    ("PAM or PFM", "pam pfm", _MAGICK),
    ("PCX", "pcx", _MAGICK),
    ("QOI", "qoi", _MAGICK),
    ("DPX", "dpx", _MAGICK),
    ("DDS", "dds", _MAGICK),
    ("SGI or Sun raster", "sgi ras", _MAGICK),
    ("XBM or XPM", "xbm xpm", _MAGICK),
    ("an icon", "ico", _MAGICK),
    ("a vector drawing", "svg eps", _MAGICK),
    ("JPEG XR", "jxr wdp", "convert it to TIFF with JxrDecApp"),
)
_BY_EXTENSION = {
    f".{extension}": f"{name} is not read; {remedy}"
    for name, extensions, remedy in _FOREIGN
    for extension in extensions.split()
}


def foreign_format(path: Path) -> str | None:
    """The format that the name of `path` shows, and a converter."""
    return _BY_EXTENSION.get("".join(path.suffixes[-2:]).lower()) or _BY_EXTENSION.get(path.suffix.lower())
