"""TIFF in all its kinds, through tifffile.

A file is read and rewritten page by page with its tags, not series by series. Whatever gives the
pages their meaning (ImageJ, OME, GeoTIFF) then survives without having to be understood.
"""

from snis_cli.imagefile.formats.tiff.reader import TiffFile as read
from snis_cli.imagefile.formats.tiff.writer import write

__all__ = ["read", "write"]
