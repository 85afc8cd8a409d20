"""PDF, through pikepdf. Its scanned images are the planes, and all else is copied."""

from snis_cli.imagefile.formats.pdf.reader import PdfFile as read
from snis_cli.imagefile.formats.pdf.writer import write

__all__ = ["read", "write"]
