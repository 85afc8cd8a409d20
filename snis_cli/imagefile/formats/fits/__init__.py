"""FITS. astropy parses the headers and decompresses; plain pixels are streamed past it."""

from snis_cli.imagefile.formats.fits.reader import FitsFile as read
from snis_cli.imagefile.formats.fits.writer import write

__all__ = ["read", "write"]
