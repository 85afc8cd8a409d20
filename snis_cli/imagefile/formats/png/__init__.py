"""PNG and animated PNG.

imagecodecs handles the pixels, because Pillow cuts 16-bit colour to 8 bits. It knows no metadata,
so the chunks that hold it are copied around the pixels.
"""

from snis_cli.imagefile.formats.png.reader import PngFile as read
from snis_cli.imagefile.formats.png.writer import write

__all__ = ["read", "write"]
