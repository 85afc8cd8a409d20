"""JPEG, through Pillow."""

from snis_cli.imagefile.formats.jpeg.reader import read
from snis_cli.imagefile.formats.jpeg.writer import write

__all__ = ["read", "write"]
